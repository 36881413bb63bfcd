#!/usr/bin/env bash
# Make an authority for one cluster and a certificate for its scheduler, workers and clients, valid for a year.
# Dask checks no host names, so the authority must sign nothing else: its key is thrown away.
set -euo pipefail
folder=${1:?Give a new folder for the certificates.}
umask 077
mkdir -- "$folder"
cd -- "$folder"

new=(-x509 -newkey rsa:3072 -nodes -days 365)
openssl req "${new[@]}" -subj /CN=glarp-authority -keyout ca.key -out ca.pem \
  -addext keyUsage=critical,keyCertSign
openssl req "${new[@]}" -subj /CN=glarp -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
  -addext basicConstraints=critical,CA:FALSE
rm ca.key
