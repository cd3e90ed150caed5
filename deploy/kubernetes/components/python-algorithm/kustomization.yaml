# The algorithm runs in a container of its own, behind a Unix socket. For a new cluster only.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: statefulset.yaml
