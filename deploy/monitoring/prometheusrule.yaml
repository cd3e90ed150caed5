# Written by generate.py from alerts.yml. Do not edit.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: yolmt
spec:
  groups:
    - name: yolmt
      rules:
        - alert: YolmtNoMajority
          # Deleted pods leave no `up` series, so a cluster is remembered for an hour.
          expr: |
            (
              group by (cluster) (up{job="yolmt"})
              or group by (cluster) (last_over_time(yolmt_members[1h]))
            )
            unless on (cluster) yolmt_has_majority == 1
          for: 1m
          labels:
            severity: critical
          annotations:
            summary: No member of {{ $labels.cluster }} reaches a majority, so nothing can be decided.
            runbook_url: docs/operations.md#no-majority

        - alert: YolmtMemberDown
          # The majority's view also catches a member that is cut off, hung or deleted.
          expr: |
            min by (cluster, peer) (
              yolmt_peer_suspected and on (cluster, instance) yolmt_has_majority == 1
            ) == 1
            or on (cluster) up{job="yolmt"} == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: >-
              {{ if $labels.peer }}The majority of {{ $labels.cluster }} suspects member {{ $labels.peer }}.
              {{- else }}{{ $labels.instance }} of {{ $labels.cluster }} cannot be scraped.{{ end }}
            runbook_url: docs/operations.md#member-down

        - alert: YolmtMemberStuckJoining
          expr: yolmt_joined == 0
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} of {{ $labels.cluster }} has been joining for 15 minutes and does not vote."
            runbook_url: docs/operations.md#member-stuck-joining

        - alert: YolmtInstancesStuck
          # Without a majority, instances are expected to wait.
          expr: |
            max by (cluster) (
              yolmt_oldest_open_instance_seconds and on (cluster, instance) yolmt_has_majority == 1
            ) > 60
          for: 2m
          labels:
            severity: critical
          annotations:
            summary: An instance of {{ $labels.cluster }} has been open for {{ $value | humanizeDuration }}, although a majority is up. Run `yolmt inspect` to see which.
            runbook_url: docs/operations.md#instances-stuck

        - alert: YolmtManyRounds
          # A dead minority alone stays below this: at worst, 4 of 9 members, it makes the mean 2.1.
          expr: |
            sum by (cluster) (rate(yolmt_decision_rounds_sum[5m]))
            / sum by (cluster) (rate(yolmt_decision_rounds_count[5m]))
            > 2.5
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: A decision of {{ $labels.cluster }} takes {{ $value | printf "%.1f" }} rounds on average.
            runbook_url: docs/operations.md#many-rounds

        - alert: YolmtSlowSyncs
          expr: |
            histogram_quantile(0.99,
              sum by (cluster, instance, le) (rate(yolmt_storage_sync_seconds_bucket[5m]))
            ) > 0.1
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: One sync in a hundred on {{ $labels.instance }} of {{ $labels.cluster }} takes over {{ $value | humanizeDuration }}.
            runbook_url: docs/operations.md#slow-syncs

        - alert: YolmtQuotaNear
          expr: yolmt_database_size_bytes / yolmt_storage_quota_bytes > 0.8
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} of {{ $labels.cluster }} has used {{ $value | humanizePercentage }} of its quota."
            runbook_url: docs/operations.md#quota-near

        - alert: YolmtWritesFailing
          # A client that runs out of time cancels its call. A mismatch is an answer, with OK.
          expr: |
            sum by (cluster) (rate(yolmt_calls_total{
              method=~"PutKey|DeleteKey|AppendLog",
              status=~"UNAVAILABLE|DEADLINE_EXCEEDED|CANCELLED|RESOURCE_EXHAUSTED"
            }[2m]))
            / sum by (cluster) (rate(yolmt_calls_total{method=~"PutKey|DeleteKey|AppendLog"}[2m]))
            > 0.1
            and on (cluster) yolmt_has_majority == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $value | humanizePercentage }} of the writes to keys and logs in {{ $labels.cluster }} fail."
            runbook_url: docs/operations.md#writes-failing

        - alert: YolmtRenewalsFailing
          # Acquisitions are left out, since a waiter often ends at its deadline.
          expr: |
            sum by (cluster) (rate(yolmt_calls_total{
              method=~"RenewLock",
              status=~"UNAVAILABLE|DEADLINE_EXCEEDED|CANCELLED|RESOURCE_EXHAUSTED"
            }[2m]))
            / sum by (cluster) (rate(yolmt_calls_total{method=~"RenewLock"}[2m]))
            > 0.1
            and on (cluster) yolmt_has_majority == 1
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: "{{ $value | humanizePercentage }} of the renewals of locks in {{ $labels.cluster }} fail."
            runbook_url: docs/operations.md#locks-lost

        - alert: YolmtCallsRefused
          # It covers every limit, that on held locks and keys with a TTL too.
          expr: sum by (cluster, instance) (rate(yolmt_calls_total{status="RESOURCE_EXHAUSTED"}[2m])) > 0
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.instance }} of {{ $labels.cluster }} keeps refusing calls because it is at a limit."
            runbook_url: docs/operations.md#overload

        - alert: YolmtMemberOutdated
          expr: max by (cluster, peer) (yolmt_peer_outdated) == 1
          for: 1h
          labels:
            severity: warning
          annotations:
            summary: Member {{ $labels.peer }} of {{ $labels.cluster }} runs an older release, which may lack keys, locks and logs.
            runbook_url: docs/operations.md#member-outdated
