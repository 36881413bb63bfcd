# Set the image and the volume claim here and in ../schedules/cronjob.yaml.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  generateName: glarp-  # each run adds an ending of its own
  labels: {app.kubernetes.io/name: glarp-cluster}  # the operator copies it to the pods, for access.yaml
spec:
  idleTimeout: 3600  # seconds; removes the cluster of a run that was killed
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: &image registry.example.org/glarp-dask:0.1.0
          # All of the pod's addresses: access.yaml says who may reach them.
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 2
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      type: ClusterIP
      selector:  # each run adds its cluster's name
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      securityContext: *pod
      containers:
        - name: worker
          image: *image
          # The operator gives each worker its name and the scheduler's address.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 15GiB,
                 --dashboard-address, "127.0.0.1:0"]
          envFrom:
            - secretRef: {name: glarp-s3, optional: true}  # AWS_ACCESS_KEY_ID and the like
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {memory: 16Gi}
          securityContext: *container
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: glarp-data}  # ReadWriteMany
