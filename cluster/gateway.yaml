# Workers from a Dask Gateway. Needs the extra `gateway`.
# Credentials come from Dask's own configuration; on a JupyterHub, so does the address.
format_version: 1
kind: gateway
workers: 8
wait: 900
# address: https://gateway.example.org
# options: {image: registry.example.org/glarp-dask:0.1.0, worker_cores: 4, worker_memory: 16}
