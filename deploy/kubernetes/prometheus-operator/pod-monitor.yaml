# kubectl apply -f deploy/kubernetes/prometheus-operator/pod-monitor.yaml
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: streamfilter-worker
  labels: {app.kubernetes.io/name: streamfilter}  # Add those that your Prometheus selects by.
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: streamfilter, app.kubernetes.io/component: worker}
  podMetricsEndpoints:
    - port: http
      # The rules and the dashboard take each job for one application.
      relabelings:
        - {sourceLabels: [__meta_kubernetes_namespace], targetLabel: job, replacement: streamfilter-$1}
