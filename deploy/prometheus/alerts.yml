groups:
  - name: streamfilter
    rules:
      # The mean normalised squared innovation over all workers: 1 while a model fits.
      - record: job_model:streamfilter_nis:ratio_rate1h
        expr: |
          sum by (job, model) (rate(streamfilter_model_nis_total[1h]))
          / sum by (job, model) (rate(streamfilter_model_nis_degrees_total[1h]))

      # In a job for all of a cluster's pods, a worker is known by its pod's labels or by what it once served.
      - alert: StreamfilterWorkerDown
        expr: |
          up{job=~"streamfilter.*"} == 0
          or up{app_kubernetes_io_name="streamfilter", app_kubernetes_io_component="worker"} == 0
          or (up == 0 and on (job, instance) last_over_time(streamfilter_ready[1d]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} does not answer. The others take over its partitions; read its log.

      - alert: StreamfilterNoWorker
        expr: absent(streamfilter_ready)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is running, so nothing is filtered.

      - alert: StreamfilterWorkerNotReady
        expr: streamfilter_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Worker {{ $labels.instance }} is not ready. Its /readyz says what it waits for.

      - alert: StreamfilterStalled
        expr: |
          sum by (job) (streamfilter_lag_records) > 0
          and sum by (job) (rate(streamfilter_records_total[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Input is waiting and nothing is committed. Check the broker, that a model is published, and for an open transaction in the input.

      # The others' work hides one stuck partition from the rule above.
      - alert: StreamfilterPartitionStalled
        expr: |
          max by (job, partition) (streamfilter_lag_records) > 0
          and max by (job, partition) (streamfilter_input_offset)
            == max by (job, partition) (streamfilter_input_offset offset 5m)
          and on (job) sum by (job) (rate(streamfilter_records_total[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Partition {{ $labels.partition }} has input waiting and commits nothing. Read its worker's log, and check for an open transaction in the input.

      - alert: StreamfilterThrottled
        expr: sum by (job) (rate(streamfilter_throttled_seconds_total[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The brokers' quotas hold the workers back. Raise them, or write less.

      - alert: StreamfilterLagging
        expr: |
          sum by (job) (streamfilter_lag_records)
          > 60 * sum by (job) (rate(streamfilter_records_total[5m])) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than a minute of work is waiting. Add workers, up to one per partition.

      # The filter has no lag then, so the rules above stay quiet.
      - alert: StreamfilterSourceStalled
        expr: |
          sum by (job, topic) (streamfilter_source_lag_records) > 0
          and sum by (job, topic) (rate(streamfilter_source_messages_total[5m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The source passes nothing of {{ $labels.topic }} on. Check the schema registry, the broker, and for an open transaction in that topic.

      - alert: StreamfilterSourceLagging
        expr: |
          sum by (job, topic) (streamfilter_source_lag_records)
          > 60 * (sum by (job, topic) (rate(streamfilter_source_messages_total[5m])) > 0) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than a minute of {{ $labels.topic }} is waiting for the source. Only a partitioned source shares one topic among workers.

      - alert: StreamfilterDeadLetters
        expr: |
          sum by (job, reason) (rate(streamfilter_dead_letters_total[5m]))
          / on (job) group_left () sum by (job) (rate(streamfilter_records_total[5m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the input is rejected as {{ $labels.reason }}. See `streamfilter tail --dead-letters`.

      - alert: StreamfilterSlowCommits
        expr: |
          histogram_quantile(
            0.99, sum by (job, le) (rate(streamfilter_commit_latency_seconds_bucket[5m]))
          ) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commits take over a second. Check the broker's load and the network.

      - alert: StreamfilterRepeatedRecoveries
        expr: sum by (job, cause) (increase(streamfilter_recoveries_total[15m])) > 20
        labels: {severity: warning}
        annotations:
          summary: Partitions keep starting over ({{ $labels.cause }}). Read the workers' logs.

      # A worker counts a loss as it starts, before its first scrape, where `increase` cannot see it.
      # So these three rules take the whole value of a counter that is younger than their hour.
      - alert: StreamfilterInputLost
        expr: |
          sum by (job) (
            streamfilter_lost_records_total unless streamfilter_lost_records_total offset 1h
            or increase(streamfilter_lost_records_total[1h])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: Input was deleted, compacted or cut. Read the workers' logs, and keep the input topic for longer.

      - alert: StreamfilterStateOrResultsLost
        expr: |
          sum by (job) (
            streamfilter_lost_series_total + streamfilter_lost_answers_total + streamfilter_repeated_answers_total
              unless streamfilter_lost_series_total offset 1h
            or increase(streamfilter_lost_series_total[1h])
              + increase(streamfilter_lost_answers_total[1h])
              + increase(streamfilter_repeated_answers_total[1h])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: A worker went on without states or results that Kafka had lost. Read its log.

      - alert: StreamfilterBrokenModel
        expr: |
          max by (job) (
            streamfilter_model_errors_total unless streamfilter_model_errors_total offset 1h
            or increase(streamfilter_model_errors_total[1h])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: A published model cannot be used, and the last good one stays in force. See `streamfilter models`.

      - alert: StreamfilterModelDrift
        expr: |
          (job_model:streamfilter_nis:ratio_rate1h > 2 or job_model:streamfilter_nis:ratio_rate1h < 0.5)
          and sum by (job, model) (increase(streamfilter_model_nis_degrees_total[1h])) > 100
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The intervals of model {{ $labels.model }} no longer fit its data. Run `streamfilter refit`.
