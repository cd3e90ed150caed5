# An application in each member's pod, which calls its sidecar on loopback.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: statefulset.yaml
  - path: networkpolicy.yaml
    target:
      kind: NetworkPolicy
      name: yolmt
