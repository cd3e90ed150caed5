apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: yolmt
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: yolmt
  policyTypes: [Ingress]
  ingress:
    # Peers: members only.
    - ports:
        - port: 7801
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: yolmt
    # Clients: this namespace, and those that carry the label.
    - ports:
        - port: 7701
      from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              yolmt-client: "true"
    # Metrics and probes: anyone.
    - ports:
        - port: 7901
