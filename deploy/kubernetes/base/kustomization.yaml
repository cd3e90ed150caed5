apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - services.yaml
  - pod-services.yaml
  - disruptionbudget.yaml
  - networkpolicy.yaml
labels:
  - pairs:
      app.kubernetes.io/name: yolmt
