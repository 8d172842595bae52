apiVersion: 1
providers:
  - name: cuped-stream
    type: file
    options:
      path: /etc/grafana/dashboards
