# Workers from the Dask Kubernetes operator, created for the run and then deleted. Needs the extra `kubernetes`.
format_version: 1
kind: kubernetes
manifest: kubernetes/dask-cluster.yaml
wait: 900
# namespace: my-lab
