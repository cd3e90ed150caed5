# One address for each member that outlives its pods, so no DNS cache can hold an old one.
# Each also leads to a pod that is not ready, or that is waiting to stop: its peers need it then.
apiVersion: v1
kind: Service
metadata:
  name: yolmt-0
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
    statefulset.kubernetes.io/pod-name: yolmt-0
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
  name: yolmt-1
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
    statefulset.kubernetes.io/pod-name: yolmt-1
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
  name: yolmt-2
spec:
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: yolmt
    statefulset.kubernetes.io/pod-name: yolmt-2
  ports:
    - name: grpc
      port: 7701
      targetPort: grpc
    - name: peer
      port: 7801
      targetPort: peer
