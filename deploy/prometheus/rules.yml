groups:
  # The service decides these itself, so they need no `for`. Looking back two minutes, and dropping
  # `instance`, keeps an alert firing while another worker takes over the publishing.
  - name: cuped-experiments
    rules:
      - record: cuped:unmuted_alert
        expr: >-
          max without (instance, pod) (max_over_time(cuped_alert[2m]))
          unless max without (instance, pod) (max_over_time(cuped_alert_muted[2m])) == 1
      # Its value is 2 while the data is suspect. A label would make it another alert.
      - alert: CupedHarm
        expr: >-
          (cuped:unmuted_alert{kind="harm"} == 1) + (max without (instance, pod) (cuped_alert_suspect))
          or cuped:unmuted_alert{kind="harm"} == 1
        labels:
          severity: critical
        annotations:
          summary: "Arm {{ $labels.arm }} of {{ $labels.experiment }} is surely harming {{ $labels.metric }}."
          description: >-
            Check the arm for a fault, and consider turning it off.{{ if gt $value 1.0 }}
            An alert about the data fires too, so the data is suspect.{{ end }}
      - alert: CupedSampleRatio
        expr: cuped:unmuted_alert{kind="sample_ratio"} == 1
        labels:
          severity: warning
        annotations:
          summary: "The arms' sizes in {{ $labels.experiment }} do not fit the plan."
          description: "Check the assignment, the weights in the config, and whether one arm loses units."
      - alert: CupedCovariateImbalance
        expr: cuped:unmuted_alert{kind="covariate_imbalance"} == 1
        labels:
          severity: warning
        annotations:
          summary: "A covariate of {{ $labels.experiment }} differs between the arms."
          description: "Check that it is measured before exposure, and that assignment is random."
      - alert: CupedMultipleExposures
        expr: cuped:unmuted_alert{kind="multiple_exposures"} == 1
        labels:
          severity: warning
        annotations:
          summary: "Units of {{ $labels.experiment }} see more than one arm."
          description: "Check that a unit keeps its arm, and that input.unit is the id that is randomized."
      - alert: CupedRepeatedUnits
        expr: cuped:unmuted_alert{kind="repeated_units"} == 1
        labels:
          severity: warning
        annotations:
          summary: "Units of {{ $labels.experiment }} have several rows each."
          description: "Send one final row for each unit, or use raw events."
      - alert: CupedAllocationChanged
        expr: cuped:unmuted_alert{kind="allocation_changed"} == 1
        labels:
          severity: warning
        annotations:
          summary: "The arms' shares in {{ $labels.experiment }} changed over time."
          description: "Declare the phases of the ramp. The alert on the page has the lines to paste."
      - alert: CupedUnevenLoss
        expr: cuped:unmuted_alert{kind="uneven_loss"} == 1
        labels:
          severity: warning
        annotations:
          summary: "An arm of {{ $labels.experiment }} has more unusable values of {{ $labels.metric }} than another."
          description: "Check how that arm's code writes the field. The alert on the page shows one such value."
      - alert: CupedSuspectInput
        expr: cuped:unmuted_alert{kind="suspect_input"} == 1
        labels:
          severity: warning
        annotations:
          summary: "The config does not fit the input of {{ $labels.metric }} in {{ $labels.experiment }}."
          description: "Its numbers are likely wrong. The alert on the page has an example, and the lines to paste."

  - name: cuped-service
    rules:
      - alert: CupedDown
        expr: max by (job) (up{job="cuped-stream"}) == 0 or absent(up{job="cuped-stream"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No cuped-stream worker answers."
          description: "No experiment is being watched. Start a worker, and read its log."
      - alert: CupedStalled
        expr: >-
          max by (job) (cuped_checkpoint_age_seconds > 60 + 3 * cuped_interval_seconds)
          or max by (job) (cuped_publication_age_seconds > 60 + 3 * cuped_interval_seconds)
          or max by (job) (cuped_publisher) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "cuped-stream has stopped checkpointing or publishing."
          description: "The results are stale. Check the broker, /readyz and the workers' logs."
      - alert: CupedLagging
        expr: min without (instance, pod) (cuped_caught_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The results of {{ $labels.experiment }} are behind the input."
          description: "No alert can start until they catch up. Look at cuped_lag, and add workers if it grows."
      - alert: CupedIncomplete
        expr: min without (instance, pod) (cuped_complete) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The results of {{ $labels.experiment }} lack rows."
          description: "The warnings in its health record say why."
      - alert: CupedConfigRefused
        expr: min by (job) (cuped_config_reloaded) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "cuped-stream cannot take up its changed config."
          description: "The last good config still runs. The page's banner and the log say what is wrong."
