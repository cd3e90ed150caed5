# For the Compose cluster. The alerts and the dashboard need the job's name and
# the `cluster` label.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: yolmt
    static_configs:
      - targets: ["member1:7901", "member2:7901", "member3:7901"]
        labels:
          cluster: yolmt
