apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: yolmt-client-ca
spec:
  isCA: true
  commonName: yolmt client authority
  secretName: yolmt-client-ca
  duration: 87600h
  privateKey:
    algorithm: ECDSA
    # A new key would orphan the certificates that the old one signed.
    rotationPolicy: Never
  issuerRef:
    name: yolmt-self-signed
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: yolmt-client-ca
spec:
  ca:
    secretName: yolmt-client-ca
---
# What members show to clients.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: yolmt-server
spec:
  secretName: yolmt-server-tls
  dnsNames:
    - yolmt
    - yolmt-0
    - yolmt-1
    - yolmt-2
    - yolmt-3
    - yolmt-4
    - yolmt-0.yolmt-peers
    - yolmt-1.yolmt-peers
    - yolmt-2.yolmt-peers
    - yolmt-3.yolmt-peers
    - yolmt-4.yolmt-peers
    - localhost
  ipAddresses: [127.0.0.1]
  usages: [digital signature, server auth]
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
  issuerRef:
    name: yolmt-client-ca
---
# For an application to mount. Make one like it for each further client.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: yolmt-application
spec:
  secretName: yolmt-application-tls
  dnsNames: [application.yolmt.internal]
  usages: [digital signature, client auth]
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
  issuerRef:
    name: yolmt-client-ca
