apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: yolmt-self-signed
spec:
  selfSigned: {}
---
# Peers have an authority of their own, so that no client's certificate passes for a member's.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: yolmt-peer-ca
spec:
  isCA: true
  commonName: yolmt peer authority
  secretName: yolmt-peer-ca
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
  name: yolmt-peer-ca
spec:
  ca:
    secretName: yolmt-peer-ca
---
# The pods of a StatefulSet mount the same Secrets, so one certificate names every member.
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: yolmt-peer
spec:
  secretName: yolmt-peer-tls
  dnsNames:
    - member-1.yolmt.yolmt.internal
    - member-2.yolmt.yolmt.internal
    - member-3.yolmt.yolmt.internal
    - member-4.yolmt.yolmt.internal
    - member-5.yolmt.yolmt.internal
  usages: [digital signature, server auth, client auth]
  privateKey:
    algorithm: ECDSA
    rotationPolicy: Always
  issuerRef:
    name: yolmt-peer-ca
