global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # List every worker: any of them may become the publisher.
  - job_name: cuped-stream
    static_configs:
      - targets: ["cuped-stream:9464"]
