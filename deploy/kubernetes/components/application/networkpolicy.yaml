# A policy covers the whole pod, so the base's would shut the application's ports too.
# This opens all but the member's client and peer ports, as they would be without a policy.
- op: add
  path: /spec/ingress/-
  value:
    ports:
      - {protocol: TCP, port: 1, endPort: 7700}
      - {protocol: TCP, port: 7702, endPort: 7800}
      - {protocol: TCP, port: 7802, endPort: 65535}
      - {protocol: UDP}
      - {protocol: SCTP}
