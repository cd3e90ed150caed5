apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: yolmt
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: yolmt
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      relabelings:
        - action: replace
          targetLabel: job
          replacement: yolmt
        # A namespace holds one cluster.
        - action: replace
          sourceLabels: [__meta_kubernetes_namespace]
          targetLabel: cluster
        # A pod's name outlives its address.
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_name]
          targetLabel: instance
