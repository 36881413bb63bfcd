# A running scheduler that asks for TLS. `bash cluster/certificates.sh cluster/tls` makes these files.
format_version: 1
kind: scheduler
address: tls://127.0.0.1:8786
ca: tls/ca.pem
cert: tls/cert.pem
key: tls/key.pem
