# docker compose -f deploy/compose.yaml up --build
# A stack to try things on: one broker, no authentication, every port on loopback.

x-streamfilter: &streamfilter
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  environment:
    STREAMFILTER_BOOTSTRAP_SERVER: kafka:19092
    STREAMFILTER_APP: demo

x-worker: &worker
  <<: *streamfilter
  command: [worker, --source, /demo/source.toml, --horizon, 1min, --log-format, json]
  volumes: ["./demo:/demo:ro"]
  restart: unless-stopped
  stop_grace_period: 35s
  depends_on:
    publish: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/readyz')"]
    interval: 10s
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.4.0
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "24"
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 20s
      retries: 12

  publish:
    <<: *streamfilter
    command: [publish, /demo/model.toml]
    volumes: ["./demo:/demo:ro"]
    depends_on:
      kafka: {condition: service_healthy}

  worker-1: *worker
  worker-2: *worker

  feed:
    <<: *streamfilter
    command: [demo-feed, --topic, metrics]
    init: true
    restart: unless-stopped
    depends_on:
      kafka: {condition: service_healthy}

  ui:
    <<: *streamfilter
    command: [ui, --http, "0.0.0.0:9465"]
    ports: ["127.0.0.1:9465:9465"]
    restart: unless-stopped

  notify:
    <<: *streamfilter
    command: [notify, --alertmanager, "http://alertmanager:9093", --log-format, json]
    restart: unless-stopped
    depends_on:
      publish: {condition: service_completed_successfully}

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamfilter.json
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/streamfilter.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/streamfilter.json:ro

volumes:
  kafka:
