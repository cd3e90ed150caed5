# Mutual TLS for peers and clients. Needs cert-manager.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - peers.yaml
  - clients.yaml
patches:
  - path: statefulset.yaml
