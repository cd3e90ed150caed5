apiVersion: v1
kind: Service
metadata:
  name: yolmt-3
  labels:
    app.kubernetes.io/name: yolmt
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
    statefulset.kubernetes.io/pod-name: yolmt-3
  ports:
    - name: grpc
      port: 7701
      targetPort: grpc
    - name: peer
      port: 7801
      targetPort: peer
---
apiVersion: v1
kind: Service
metadata:
  name: yolmt-4
  labels:
    app.kubernetes.io/name: yolmt
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
    statefulset.kubernetes.io/pod-name: yolmt-4
  ports:
    - name: grpc
      port: 7701
      targetPort: grpc
    - name: peer
      port: 7801
      targetPort: peer
