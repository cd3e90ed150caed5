# Five members, which survive the loss of two. For a new cluster only.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - pod-services.yaml
patches:
  - path: statefulset.yaml
