# Prometheus alerting rules for a run with --serve. Name this file under rule_files in prometheus.yml.
# docs/monitoring.md says what each alert means. The run's page and /estimate.json have the details and the cure.
groups:
  - name: distsparse
    rules:
      # The second part finds a coordinator that has stopped answering within the last day.
      - alert: DistsparseNotRunning
        expr: distsparse_running == 0 or (max_over_time(distsparse_running[1d]) unless distsparse_running)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The run at {{ $labels.instance }} is not learning."

      - alert: DistsparseSensorLost
        expr: distsparse_sensor_up == 0 unless distsparse_sensor_disk_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} has died or cannot reach the coordinator."

      - alert: DistsparseDiskFull
        expr: distsparse_sensor_disk_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.sensor }} refuses its writes."

      - alert: DistsparseSourceDown
        expr: distsparse_sensor_source_up == 0 unless distsparse_sensor_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} cannot reach its broker, or its pipe has been closed."

      # The run judges a source by its usual pace. The 15 minutes are for one whose pace it does not know yet, so
      # raise them if your sources are slower than that.
      - alert: DistsparseSourceSilent
        expr: |
          (
            max without (kind) (distsparse_sensor_alarm{kind="silent"}) == 1
            or (
              distsparse_sensor_last_row_age_seconds > 15 * 60
              unless distsparse_sensor_last_row_age_seconds <= 10 * distsparse_sensor_usual_gap_seconds
            )
          )
          unless distsparse_sensor_up == 0
          unless distsparse_sensor_source_up == 0
          unless ignoring (kind) distsparse_sensor_alarm{kind="missing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} has had no usable row for much longer than usual."

      - alert: DistsparseColumnMissing
        expr: distsparse_sensor_alarm{kind="missing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} skips all its rows for want of a column. A key may have been renamed."

      - alert: DistsparseSensorStuck
        expr: distsparse_sensor_alarm{kind="stuck"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} repeats one reading, and the model is learning it."

      - alert: DistsparseUnitsChanged
        expr: distsparse_sensor_alarm{kind="rescaled"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "A column of {{ $labels.sensor }} has leapt to another scale, and the model is learning it."

      - alert: DistsparseClockOffset
        expr: abs(distsparse_sensor_clock_offset_seconds) > 60 unless distsparse_sensor_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            The clock of {{ $labels.sensor }} is {{ $value | humanizeDuration }} from the coordinator's.
            If that holds for all sensors, the coordinator's is wrong.

      - alert: DistsparseWrongStamps
        expr: increase(distsparse_sensor_wrong_clock_rows_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.sensor }} are skipped, since the clock that stamps them is wrong."

      - alert: DistsparseFrozen
        expr: distsparse_frozen == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The run's time is in the future, so no instant can begin. Its warning has the cure."

      # Under --every, rows wait for their interval to end, and the last few for the source's next row.
      - alert: DistsparseFallingBehind
        expr: |
          distsparse_sensor_behind_seconds > ignoring (sensor) group_left () (15 * 60 + 2 * distsparse_interval_seconds)
          and distsparse_sensor_waiting_rows > 100
          unless distsparse_sensor_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.sensor }} have waited {{ $value | humanizeDuration }} to be learned."

      - alert: DistsparseRowsLost
        expr: increase(distsparse_sensor_lost_rows_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.sensor }} were lost before they could be learned."

      - alert: DistsparseDoubtfulRows
        expr: distsparse_doubts > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The model at {{ $labels.instance }} holds doubtful rows, such as a wild reading."
