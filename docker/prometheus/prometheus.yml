global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # HeadstartDown selects the job by this name.
  - job_name: headstart
    static_configs:
      - targets: ["headstart:9180"]
