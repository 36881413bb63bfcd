# Each night at 02:00. The volume holds the pipeline, the data and a copy of the folder cluster/.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: glarp-nightly
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      backoffLimit: 2  # a second try resumes
      activeDeadlineSeconds: 72000
      template:
        metadata:
          labels: {app.kubernetes.io/name: glarp-run}
        spec:
          serviceAccountName: glarp
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: glarp
              image: registry.example.org/glarp-dask:0.1.0
              workingDir: /data
              args: [glarp, run, pipeline.yaml, --cluster, cluster/kubernetes.yaml, --json-logs]
              envFrom:
                - secretRef: {name: glarp-s3, optional: true}
              resources:
                requests: {cpu: "1", memory: 8Gi}
                limits: {memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: glarp-data}
