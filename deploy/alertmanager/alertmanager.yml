route:
  receiver: nobody
  group_by: [alertname, app]
  # A spike resolves after three readings, and an alert that resolves within this time is told to no one.
  group_wait: 1s
  group_interval: 10s

receivers:
  # Alerts show on Alertmanager's own page. Add email_configs, slack_configs or webhook_configs to be told.
  - name: nobody
