# promtool test rules alerts_test.yml
# Each case lists all that fires, so it also shows that the other alerts stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a busy, healthy worker
    interval: 1m
    input_series:
      - &ready {series: 'streamfilter_ready{job="streamfilter"}', values: 1x60}
      - &busy {series: 'streamfilter_records_total{job="streamfilter",outcome="ok"}', values: 0+60000x60}
      - {series: 'up{job="streamfilter"}', values: 1x60}
      - {series: 'up{job="another"}', values: 0x60}
      - {series: 'streamfilter_lag_records{job="streamfilter"}', values: 5000x60}
      - {series: 'streamfilter_dead_letters_total{job="streamfilter",reason="late"}', values: 0+60x60}
      - {series: 'streamfilter_commit_latency_seconds_bucket{job="streamfilter",le="0.1"}', values: 0+99x60}
      - {series: 'streamfilter_commit_latency_seconds_bucket{job="streamfilter",le="+Inf"}', values: 0+99x60}
      - {series: 'streamfilter_recoveries_total{job="streamfilter",cause="fenced"}', values: 0x50 4x9}
      - {series: 'streamfilter_lost_records_total{job="streamfilter"}', values: 0x60}
      - {series: 'streamfilter_model_errors_total{job="streamfilter"}', values: 0x60}
      - {series: 'streamfilter_model_nis_total{job="streamfilter",model="m"}', values: 0+110x60}
      - &degrees {series: 'streamfilter_model_nis_degrees_total{job="streamfilter",model="m"}', values: 0+100x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 1h, exp_samples: []}

  - name: an idle worker, and a misfit judged on too few readings
    interval: 1m
    input_series:
      - *ready
      - &idle {series: 'streamfilter_records_total{job="streamfilter",outcome="ok"}', values: 7x60}
      - {series: 'streamfilter_lag_records{job="streamfilter"}', values: 0x60}
      - {series: 'streamfilter_model_nis_total{job="streamfilter",model="m"}', values: 0x20 9x39}
      - {series: 'streamfilter_model_nis_degrees_total{job="streamfilter",model="m"}', values: 0x20 1x39}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 1h, exp_samples: []}

  - name: the only worker dies
    interval: 1m
    input_series:
      - {series: 'up{job="streamfilter"}', values: 1x40 0x19}
    promql_expr_test:
      - expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})'
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterWorkerDown"}', value: 1}
          - {labels: '{alertname="StreamfilterNoWorker"}', value: 1}

  - name: two workers and another program are down, in a job for all pods
    interval: 1m
    input_series:
      - {series: 'streamfilter_ready{job="kubernetes-pods",instance="well"}', values: 1x60}
      - {series: 'streamfilter_ready{job="kubernetes-pods",instance="died"}', values: 1x20 stale}
      - {series: 'up{job="kubernetes-pods",instance="well"}', values: 1x60}
      - {series: 'up{job="kubernetes-pods",instance="died"}', values: 1x20 0x39}
      - {series: 'up{job="kubernetes-pods",instance="another"}', values: 0x60}
      - series: 'up{job="kubernetes-pods",instance="never up",app_kubernetes_io_name="streamfilter",app_kubernetes_io_component="worker"}'
        values: 0x60
    promql_expr_test:
      - expr: 'count by (alertname, instance) (ALERTS{alertstate="firing"})'
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterWorkerDown",instance="died"}', value: 1}
          - {labels: '{alertname="StreamfilterWorkerDown",instance="never up"}', value: 1}

  - name: one partition is stuck, one is busy and one is idle
    interval: 1m
    input_series:
      - *ready
      - *busy
      - {series: 'streamfilter_lag_records{job="streamfilter",partition="0"}', values: 10x60}
      - {series: 'streamfilter_lag_records{job="streamfilter",partition="1"}', values: 10x60}
      - {series: 'streamfilter_lag_records{job="streamfilter",partition="2"}', values: 0x60}
      - {series: 'streamfilter_input_offset{job="streamfilter",partition="0"}', values: 5x60}
      - {series: 'streamfilter_input_offset{job="streamfilter",partition="1"}', values: 0+60000x60}
      - {series: 'streamfilter_input_offset{job="streamfilter",partition="2"}', values: 5x60}
    promql_expr_test:
      - expr: 'count by (alertname, partition) (ALERTS{alertstate="firing"})'
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterPartitionStalled",partition="0"}', value: 1}

  - name: a quota holds the workers back
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_throttled_seconds_total{job="streamfilter"}', values: 0+30x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterThrottled"}', value: 1}

  - name: a worker never gets ready
    interval: 1m
    input_series:
      - {series: 'streamfilter_ready{job="streamfilter"}', values: 0x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterWorkerNotReady"}', value: 1}

  - name: input waits and nothing moves
    interval: 1m
    input_series:
      - *ready
      - *idle
      - {series: 'streamfilter_lag_records{job="streamfilter"}', values: 10x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterStalled"}', value: 1}

  - name: the workers fall behind
    interval: 1m
    input_series:
      - *ready
      - *busy
      - {series: 'streamfilter_lag_records{job="streamfilter"}', values: 0+5000x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterLagging"}', value: 1}

  - name: of a source's topics one is stuck, one falls behind, one keeps up and one is idle
    interval: 1m
    input_series:
      - *ready
      - *busy
      - {series: 'streamfilter_source_lag_records{job="streamfilter",topic="stuck",partition="0"}', values: 5000x60}
      - {series: 'streamfilter_source_lag_records{job="streamfilter",topic="behind",partition="0"}', values: 0+5000x60}
      - {series: 'streamfilter_source_lag_records{job="streamfilter",topic="well",partition="0"}', values: 5000x60}
      - {series: 'streamfilter_source_lag_records{job="streamfilter",topic="idle",partition="0"}', values: 0x60}
      - {series: 'streamfilter_source_messages_total{job="streamfilter",topic="stuck",outcome="read"}', values: 7x60}
      - {series: 'streamfilter_source_messages_total{job="streamfilter",topic="behind",outcome="read"}', values: 0+60000x60}
      - {series: 'streamfilter_source_messages_total{job="streamfilter",topic="well",outcome="passed_over"}', values: 0+60000x60}
      - {series: 'streamfilter_source_messages_total{job="streamfilter",topic="idle",outcome="read"}', values: 7x60}
    promql_expr_test:
      - expr: 'count by (alertname, topic) (ALERTS{alertstate="firing"})'
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterSourceStalled",topic="stuck"}', value: 1}
          - {labels: '{alertname="StreamfilterSourceLagging",topic="behind"}', value: 1}

  - name: a producer sends rubbish
    interval: 1m
    input_series:
      - *ready
      - *busy
      - {series: 'streamfilter_dead_letters_total{job="streamfilter",reason="malformed"}', values: 0+1200x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterDeadLetters"}', value: 1}

  - name: commits are slow
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_commit_latency_seconds_bucket{job="streamfilter",le="1"}', values: 0+9x60}
      - {series: 'streamfilter_commit_latency_seconds_bucket{job="streamfilter",le="5"}', values: 0+10x60}
      - {series: 'streamfilter_commit_latency_seconds_bucket{job="streamfilter",le="+Inf"}', values: 0+10x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterSlowCommits"}', value: 1}

  - name: partitions keep starting over
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_recoveries_total{job="streamfilter",cause="timeout"}', values: 0+3x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterRepeatedRecoveries"}', value: 1}

  - name: retention overtakes the workers
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_lost_records_total{job="streamfilter"}', values: 0x50 80x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterInputLost"}', value: 1}

  - name: a worker goes on without lost states
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_lost_series_total{job="streamfilter"}', values: 0x50 12x9}
      - {series: 'streamfilter_lost_answers_total{job="streamfilter"}', values: 0x60}
      - {series: 'streamfilter_repeated_answers_total{job="streamfilter"}', values: 0x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterStateOrResultsLost"}', value: 1}

  - name: a new pod has counted its losses by its first scrape
    interval: 1m
    input_series:
      - {series: 'streamfilter_ready{job="streamfilter"}', values: 1x180}
      - {series: 'streamfilter_lost_records_total{job="streamfilter"}', values: _x50 80x130}
      - {series: 'streamfilter_lost_series_total{job="streamfilter"}', values: _x50 0x130}
      - {series: 'streamfilter_lost_answers_total{job="streamfilter"}', values: _x50 12x130}
      - {series: 'streamfilter_repeated_answers_total{job="streamfilter"}', values: _x50 0x130}
      - {series: 'streamfilter_model_errors_total{job="streamfilter"}', values: _x50 1x130}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterInputLost"}', value: 1}
          - {labels: '{alertname="StreamfilterStateOrResultsLost"}', value: 1}
          - {labels: '{alertname="StreamfilterBrokenModel"}', value: 1}
      - {expr: ALERTS, eval_time: 2h, exp_samples: []}

  - name: a broken model is published
    interval: 1m
    input_series:
      - *ready
      - {series: 'streamfilter_model_errors_total{job="streamfilter"}', values: 0x50 1x9}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterBrokenModel"}', value: 1}

  - name: the noise grows
    interval: 1m
    input_series:
      - *ready
      - *degrees
      - {series: 'streamfilter_model_nis_total{job="streamfilter",model="m"}', values: 0+400x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterModelDrift"}', value: 1}

  - name: the noise shrinks
    interval: 1m
    input_series:
      - *ready
      - *degrees
      - {series: 'streamfilter_model_nis_total{job="streamfilter",model="m"}', values: 0+20x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 1h
        exp_samples:
          - {labels: '{alertname="StreamfilterModelDrift"}', value: 1}
