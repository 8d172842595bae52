route:
  receiver: team
  group_by: [alertname, experiment]
  group_wait: 5s
  group_interval: 1m
  repeat_interval: 4h

receivers:
  # As it stands, alerts show only on Alertmanager's own page. Add where they should go.
  - name: team
    # webhook_configs:
    #   - url: http://127.0.0.1:5001/alerts

inhibit_rules:
  - source_matchers: ['alertname =~ "CupedDown|CupedStalled"']
    target_matchers: ['alertname =~ "CupedLagging|CupedIncomplete"']
    equal: [job]
