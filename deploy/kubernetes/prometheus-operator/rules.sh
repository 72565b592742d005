#!/bin/sh
# Prints the alert rules as a PrometheusRule: sh rules.sh | kubectl apply -f -
set -e
cat <<END
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: streamfilter
  labels: {app.kubernetes.io/name: streamfilter}  # Add those that your Prometheus selects by.
spec:
END
sed 's/^./  &/' "$(dirname "$0")/../../prometheus/alerts.yml"
