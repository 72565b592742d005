apiVersion: batch/v1
kind: CronJob
metadata:
  name: streamfilter-refit
spec:
  schedule: "17 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # Each pod refits the partition with its index. A refit is safe to kill and to repeat.
      completionMode: Indexed
      completions: 4  # Must equal the number of partitions of the input topic.
      parallelism: 2
      backoffLimit: 6
      activeDeadlineSeconds: 21600
      template:
        metadata:
          labels: {app.kubernetes.io/name: streamfilter, app.kubernetes.io/component: refit}
        spec:
          restartPolicy: Never
          enableServiceLinks: false  # A Service's STREAMFILTER_* variables would read as options.
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - {name: tmp, emptyDir: {}}
          containers:
            - name: refit
              image: streamfilter
              args: [refit, --only-drifted, --partitions, $(JOB_COMPLETION_INDEX), --workers, "2"]
              resources:
                requests: {cpu: "2", memory: 1Gi}
                limits: {memory: 4Gi}
              envFrom:
                - configMapRef: {name: streamfilter}
                - secretRef: {name: streamfilter, optional: true}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
