# Scrapes orch with a token that can only read. Put the token beside this file:
#   (umask 077; orch token create prometheus --scope read > orch.token)
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: orch
    authorization:
      credentials_file: orch.token
    static_configs:
      - targets: ["127.0.0.1:8181"]
