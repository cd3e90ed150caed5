# Gives each pod the name yolmt-N.yolmt-peers, whose address changes with the pod.
apiVersion: v1
kind: Service
metadata:
  name: yolmt-peers
spec:
  clusterIP: None
  # Members that use these names must find each other in order to become ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
  ports:
    - name: peer
      port: 7801
      targetPort: peer
---
apiVersion: v1
kind: Service
metadata:
  name: yolmt
spec:
  selector:
    app.kubernetes.io/name: yolmt
  ports:
    - name: grpc
      port: 7701
      targetPort: grpc
