# Needs the Prometheus Operator. This component lives here, beside its sources,
# because Kustomize reads no file outside a component's directory.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - podmonitor.yaml
  - prometheusrule.yaml
configMapGenerator:
  - name: yolmt-dashboard
    files:
      - yolmt.json=dashboard.json
    options:
      disableNameSuffixHash: true
      labels:
        # The label that the dashboard loader of Grafana's Helm chart looks for.
        grafana_dashboard: "1"
