# Worker processes on this machine, listening on loopback only.
format_version: 1
kind: local
workers: 2
cores: 1
memory: 2GB
