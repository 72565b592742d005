groups:
  - name: streamfilter
    rules:
      # The mean normalised squared innovation over all workers: 1 while a model fits.
      - record: job_model:streamfilter_nis:ratio_rate1h
        expr: |
          sum by (job, model) (rate(streamfilter_model_nis_total[1h]))
          / sum by (job, model) (rate(streamfilter_model_nis_degrees_total[1h]))

      - alert: StreamfilterWorkerDown
        expr: up{job=~"streamfilter.*"} == 0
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
          summary: Input is waiting and nothing is committed. Check the broker, and that a model is published.

      - alert: StreamfilterLagging
        expr: |
          sum by (job) (streamfilter_lag_records)
          > 60 * sum by (job) (rate(streamfilter_records_total[5m])) > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than a minute of work is waiting. Add workers, up to one per partition.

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

      - alert: StreamfilterInputLost
        expr: sum by (job) (increase(streamfilter_lost_records_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Retention deleted input that was never filtered. Keep the input topic for longer.

      - alert: StreamfilterBrokenModel
        expr: max by (job) (increase(streamfilter_model_errors_total[1h])) > 0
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
