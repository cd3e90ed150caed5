apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: yolmt
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: yolmt
