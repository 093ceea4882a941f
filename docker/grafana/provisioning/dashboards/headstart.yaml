apiVersion: 1
providers:
  - name: Headstart
    type: file
    options:
      path: /etc/grafana/dashboards
