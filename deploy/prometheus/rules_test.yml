# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 30s

tests:
  - name: each kind has its alert, and a resolved one has none
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 1x30
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="harm"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="sample_ratio"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="covariate_imbalance"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="multiple_exposures"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="repeated_units"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="allocation_changed"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="uneven_loss"}'
        values: 0 0 1 1 0x20
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="suspect_input"}'
        values: 0 0 1 1 0x20
    promql_expr_test:
      - eval_time: 30s
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 1m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedHarm"}', value: 1}
          - {labels: '{alertname="CupedSampleRatio"}', value: 1}
          - {labels: '{alertname="CupedAllocationChanged"}', value: 1}
          - {labels: '{alertname="CupedUnevenLoss"}', value: 1}
          - {labels: '{alertname="CupedSuspectInput"}', value: 1}
          - {labels: '{alertname="CupedCovariateImbalance"}', value: 1}
          - {labels: '{alertname="CupedMultipleExposures"}', value: 1}
          - {labels: '{alertname="CupedRepeatedUnits"}', value: 1}
      - eval_time: 5m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []

  - name: a change of publisher neither resolves nor doubles an alert
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 1x30
      - series: 'cuped_alert{job="cuped-stream", instance="a", experiment="x", kind="harm"}'
        values: 1 1 stale
      - series: 'cuped_alert{job="cuped-stream", instance="b", experiment="x", kind="harm"}'
        values: _ _ _ 1x10
    promql_expr_test:
      - eval_time: 1m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedHarm"}', value: 1}
      - eval_time: 2m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedHarm"}', value: 1}

  - name: down means that no worker answers
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 0x20
      - series: 'up{job="cuped-stream", instance="b"}'
        values: 1x6 0x14
    promql_expr_test:
      - eval_time: 3m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 6m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedDown"}', value: 1}

  - name: stalled by an old checkpoint
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 1x30
      - series: 'cuped_interval_seconds{job="cuped-stream", instance="a"}'
        values: 1x20
      - series: 'cuped_checkpoint_age_seconds{job="cuped-stream", instance="a"}'
        values: 0+30x20
    promql_expr_test:
      - eval_time: 1m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 4m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedStalled"}', value: 1}

  - name: stalled for want of a publisher
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 1x30
      - series: 'cuped_publisher{job="cuped-stream", instance="a"}'
        values: 1 0 1 1 0x20
    promql_expr_test:
      - eval_time: 2m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 4m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedStalled"}', value: 1}

  - name: lagging, incomplete and a refused config only when they last
    interval: 30s
    input_series:
      - series: 'up{job="cuped-stream", instance="a"}'
        values: 1x30
      - series: 'cuped_caught_up{job="cuped-stream", instance="a", experiment="x"}'
        values: 0x20
      - series: 'cuped_config_reloaded{job="cuped-stream", instance="a"}'
        values: 0x20
      - series: 'cuped_complete{job="cuped-stream", instance="a", experiment="x"}'
        values: 0x20
    promql_expr_test:
      - eval_time: 4m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 6m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="CupedLagging"}', value: 1}
          - {labels: '{alertname="CupedIncomplete"}', value: 1}
          - {labels: '{alertname="CupedConfigRefused"}', value: 1}

  - name: a muted alert is not passed on, and harm says when the data is suspect
    interval: 30s
    input_series:
      - series: 'cuped_alert{instance="a", experiment="x", kind="sample_ratio"}'
        values: 1x10
      - series: 'cuped_alert_muted{instance="a", experiment="x", kind="sample_ratio"}'
        values: 1x10
      - series: 'cuped_alert{instance="a", experiment="x", kind="harm", metric="m", arm="b"}'
        values: 1x10
      - series: 'cuped_alert_suspect{instance="a", experiment="x", kind="harm", metric="m", arm="b"}'
        values: 1x10
    alert_rule_test:
      - eval_time: 2m
        alertname: CupedSampleRatio
      - eval_time: 2m
        alertname: CupedHarm
        exp_alerts:
          - exp_labels: {severity: critical, experiment: x, kind: harm, metric: m, arm: b}
            exp_annotations:
              summary: Arm b of x is surely harming m.
              description: Check the arm for a fault, and consider turning it off. An alert about the data fires too, so the data is suspect.
