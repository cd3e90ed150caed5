# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: one member with a majority is enough
    interval: 1m
    input_series:
      - series: 'up{job="yolmt", cluster="c", instance="a"}'
        values: 1x20
      - series: 'up{job="yolmt", cluster="c", instance="b"}'
        values: 1x20
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 0x20
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="b"}'
        values: 1x9 0x10
    alert_rule_test:
      - { alertname: YolmtNoMajority, eval_time: 9m, exp_alerts: [] }
      - { alertname: YolmtNoMajority, eval_time: 10m, exp_alerts: [] }
      - alertname: YolmtNoMajority
        eval_time: 11m
        exp_alerts:
          - exp_labels: { cluster: c, severity: critical }
            exp_annotations:
              summary: No member of c reaches a majority, so nothing can be decided.
              runbook_url: docs/operations.md#no-majority

  - name: a cluster that never answered has no majority
    interval: 1m
    input_series:
      - series: 'up{job="yolmt", cluster="c", instance="a"}'
        values: 0x5
    alert_rule_test:
      - alertname: YolmtNoMajority
        eval_time: 2m
        exp_alerts:
          - exp_labels: { cluster: c, severity: critical }
            exp_annotations:
              summary: No member of c reaches a majority, so nothing can be decided.
              runbook_url: docs/operations.md#no-majority

  - name: a cluster whose pods are all deleted has no majority
    interval: 1m
    input_series:
      - series: 'up{job="yolmt", cluster="c", instance="a"}'
        values: 1x4 stale
      - series: 'yolmt_members{job="yolmt", cluster="c", instance="a"}'
        values: 3x4 stale
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x4 stale
    alert_rule_test:
      - { alertname: YolmtNoMajority, eval_time: 4m, exp_alerts: [] }
      - alertname: YolmtNoMajority
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cluster: c, severity: critical }
            exp_annotations:
              summary: No member of c reaches a majority, so nothing can be decided.
              runbook_url: docs/operations.md#no-majority
      - { alertname: YolmtNoMajority, eval_time: 70m, exp_alerts: [] }

  - name: a member that is cut off is down, and its own suspicions do not count
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x10
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="z"}'
        values: 0x10
      - series: 'yolmt_peer_suspected{job="yolmt", cluster="c", instance="a", peer="3"}'
        values: 1x10
      - series: 'yolmt_peer_suspected{job="yolmt", cluster="c", instance="z", peer="1"}'
        values: 1x10
    alert_rule_test:
      - { alertname: YolmtMemberDown, eval_time: 4m, exp_alerts: [] }
      - alertname: YolmtMemberDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { cluster: c, peer: "3", severity: warning }
            exp_annotations:
              summary: The majority of c suspects member 3.
              runbook_url: docs/operations.md#member-down

  - name: a dead member raises one alert
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x10
      - series: 'yolmt_peer_suspected{job="yolmt", cluster="c", instance="a", peer="3"}'
        values: 1x10
      - series: 'up{job="yolmt", cluster="c", instance="z"}'
        values: 0x10
    alert_rule_test:
      - alertname: YolmtMemberDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { cluster: c, peer: "3", severity: warning }
            exp_annotations:
              summary: The majority of c suspects member 3.
              runbook_url: docs/operations.md#member-down

  - name: one bad link is not a member down
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x10
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="b"}'
        values: 1x10
      - series: 'yolmt_peer_suspected{job="yolmt", cluster="c", instance="a", peer="3"}'
        values: 1x10
      - series: 'yolmt_peer_suspected{job="yolmt", cluster="c", instance="b", peer="3"}'
        values: 0x10
    alert_rule_test:
      - { alertname: YolmtMemberDown, eval_time: 10m, exp_alerts: [] }

  - name: a member that cannot be scraped is down
    interval: 1m
    input_series:
      - series: 'up{job="yolmt", cluster="c", instance="a"}'
        values: 0x10
    alert_rule_test:
      - alertname: YolmtMemberDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { cluster: c, job: yolmt, instance: a, severity: warning }
            exp_annotations:
              summary: a of c cannot be scraped.
              runbook_url: docs/operations.md#member-down

  - name: only a long join is stuck
    interval: 1m
    input_series:
      - series: 'yolmt_joined{job="yolmt", cluster="c", instance="a"}'
        values: 0x20
      - series: 'yolmt_joined{job="yolmt", cluster="c", instance="b"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: YolmtMemberStuckJoining, eval_time: 14m, exp_alerts: [] }
      - alertname: YolmtMemberStuckJoining
        eval_time: 16m
        exp_alerts:
          - exp_labels: { cluster: c, job: yolmt, instance: a, severity: warning }
            exp_annotations:
              summary: a of c has been joining for 15 minutes and does not vote.
              runbook_url: docs/operations.md#member-stuck-joining

  - name: instances are stuck only while a majority is up
    interval: 1m
    input_series:
      - series: 'yolmt_oldest_open_instance_seconds{job="yolmt", cluster="c", instance="a"}'
        values: 0+60x20
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 0x9 1x10
    alert_rule_test:
      - { alertname: YolmtInstancesStuck, eval_time: 9m, exp_alerts: [] }
      - alertname: YolmtInstancesStuck
        eval_time: 13m
        exp_alerts:
          - exp_labels: { cluster: c, severity: critical }
            exp_annotations:
              summary: An instance of c has been open for 13m 0s, although a majority is up. Run `yolmt inspect` to see which.
              runbook_url: docs/operations.md#instances-stuck

  - name: two rounds are tolerated, four are many
    interval: 1m
    input_series:
      - series: 'yolmt_decision_rounds_count{job="yolmt", cluster="c", instance="a"}'
        values: 0+100x40
      - series: 'yolmt_decision_rounds_sum{job="yolmt", cluster="c", instance="a"}'
        values: 0+200x20 4400+400x19
    alert_rule_test:
      - { alertname: YolmtManyRounds, eval_time: 20m, exp_alerts: [] }
      - alertname: YolmtManyRounds
        eval_time: 40m
        exp_alerts:
          - exp_labels: { cluster: c, severity: warning }
            exp_annotations:
              summary: A decision of c takes 4.0 rounds on average.
              runbook_url: docs/operations.md#many-rounds

  - name: an idle cluster does not take many rounds
    interval: 1m
    input_series:
      - series: 'yolmt_decision_rounds_count{job="yolmt", cluster="c", instance="a"}'
        values: 10x20
      - series: 'yolmt_decision_rounds_sum{job="yolmt", cluster="c", instance="a"}'
        values: 90x20
    alert_rule_test:
      - { alertname: YolmtManyRounds, eval_time: 20m, exp_alerts: [] }

  - name: the member with the slow disk is named
    interval: 1m
    input_series:
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="a", le="0.01"}'
        values: 0x20
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="a", le="0.51"}'
        values: 0+100x20
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="a", le="+Inf"}'
        values: 0+100x20
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="b", le="0.01"}'
        values: 0+100x20
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="b", le="0.51"}'
        values: 0+100x20
      - series: 'yolmt_storage_sync_seconds_bucket{job="yolmt", cluster="c", instance="b", le="+Inf"}'
        values: 0+100x20
    alert_rule_test:
      - { alertname: YolmtSlowSyncs, eval_time: 9m, exp_alerts: [] }
      - alertname: YolmtSlowSyncs
        eval_time: 15m
        exp_alerts:
          - exp_labels: { cluster: c, instance: a, severity: warning }
            exp_annotations:
              summary: One sync in a hundred on a of c takes over 505ms.
              runbook_url: docs/operations.md#slow-syncs

  - name: the quota is near above four fifths
    interval: 1m
    input_series:
      - series: 'yolmt_database_size_bytes{job="yolmt", cluster="c", instance="a"}'
        values: 80x9 90x10
      - series: 'yolmt_storage_quota_bytes{job="yolmt", cluster="c", instance="a"}'
        values: 100x20
    alert_rule_test:
      - { alertname: YolmtQuotaNear, eval_time: 14m, exp_alerts: [] }
      - alertname: YolmtQuotaNear
        eval_time: 16m
        exp_alerts:
          - exp_labels: { cluster: c, job: yolmt, instance: a, severity: warning }
            exp_annotations:
              summary: a of c has used 90% of its quota.
              runbook_url: docs/operations.md#quota-near

  - name: a burst of failed writes is tolerated, a lasting share is not
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x40
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="b"}'
        values: 1x40
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="PutKey", status="OK"}'
        values: 0+75x40
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="b", method="AppendLog", status="UNAVAILABLE"}'
        values: 0x4 500x15 525+25x19
    alert_rule_test:
      - { alertname: YolmtWritesFailing, eval_time: 6m, exp_alerts: [] }
      - { alertname: YolmtWritesFailing, eval_time: 11m, exp_alerts: [] }
      - alertname: YolmtWritesFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: { cluster: c, severity: warning }
            exp_annotations:
              summary: 25% of the writes to keys and logs in c fail.
              runbook_url: docs/operations.md#writes-failing
      - { alertname: YolmtRenewalsFailing, eval_time: 35m, exp_alerts: [] }

  - name: failed renewals count, and waiters that give up do not
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 1x40
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="RenewLock", status="OK"}'
        values: 0+50x40
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="RenewLock", status="CANCELLED"}'
        values: 0x20 50+50x19
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="AcquireLock", status="DEADLINE_EXCEEDED"}'
        values: 0+900x40
    alert_rule_test:
      - { alertname: YolmtRenewalsFailing, eval_time: 20m, exp_alerts: [] }
      - alertname: YolmtRenewalsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { cluster: c, severity: critical }
            exp_annotations:
              summary: 50% of the renewals of locks in c fail.
              runbook_url: docs/operations.md#locks-lost
      - { alertname: YolmtWritesFailing, eval_time: 30m, exp_alerts: [] }

  - name: without a majority, failed writes raise no alert of their own
    interval: 1m
    input_series:
      - series: 'yolmt_has_majority{job="yolmt", cluster="c", instance="a"}'
        values: 0x20
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="RenewLock", status="CANCELLED"}'
        values: 0+50x20
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="PutKey", status="CANCELLED"}'
        values: 0+50x20
    alert_rule_test:
      - { alertname: YolmtRenewalsFailing, eval_time: 20m, exp_alerts: [] }
      - { alertname: YolmtWritesFailing, eval_time: 20m, exp_alerts: [] }

  - name: the member that stays at a limit is named
    interval: 1m
    input_series:
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="a", method="AcquireLock", status="RESOURCE_EXHAUSTED"}'
        values: 0+5x20
      - series: 'yolmt_calls_total{job="yolmt", cluster="c", instance="b", method="Propose", status="RESOURCE_EXHAUSTED"}'
        values: 0 900x19
    alert_rule_test:
      - { alertname: YolmtCallsRefused, eval_time: 9m, exp_alerts: [] }
      - alertname: YolmtCallsRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: { cluster: c, instance: a, severity: warning }
            exp_annotations:
              summary: a of c keeps refusing calls because it is at a limit.
              runbook_url: docs/operations.md#overload

  - name: an upgrade may take an hour
    interval: 1m
    input_series:
      - series: 'yolmt_peer_outdated{job="yolmt", cluster="c", instance="a", peer="2"}'
        values: 1x29 0x40
      - series: 'yolmt_peer_outdated{job="yolmt", cluster="c", instance="a", peer="3"}'
        values: 1x70
      - series: 'yolmt_peer_outdated{job="yolmt", cluster="c", instance="b", peer="3"}'
        values: 1x70
    alert_rule_test:
      - { alertname: YolmtMemberOutdated, eval_time: 59m, exp_alerts: [] }
      - alertname: YolmtMemberOutdated
        eval_time: 65m
        exp_alerts:
          - exp_labels: { cluster: c, peer: "3", severity: warning }
            exp_annotations:
              summary: Member 3 of c runs an older release, which may lack keys, locks and logs.
              runbook_url: docs/operations.md#member-outdated
