# For `promtool test rules`. Each case has one series that must alert, and one that must not.
rule_files: [../../../docs/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a node that stays down, and not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="htring", instance="a"}', values: '0x30'}
      - {series: 'up{job="htring", instance="b"}', values: '1x29 0'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringNodeDown
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "a does not answer Prometheus"}

  - name: a shard that nobody leads, and not a follower
    interval: 1m
    input_series:
      - {series: 'htring_leader{job="htring", instance="a", shard="0"}', values: '0x30'}
      - {series: 'htring_leader{job="htring", instance="a", shard="1"}', values: '0x30'}
      - {series: 'htring_leader{job="htring", instance="b", shard="1"}', values: '1x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringNoLeader
        exp_alerts:
          - exp_labels: {job: htring, severity: critical, shard: "0"}
            exp_annotations: {summary: "Shard 0 has no leader, and takes no writes"}

  - name: a voter that is gone, and not a learner
    interval: 1m
    input_series:
      - {series: 'htring_acceptors{job="htring", instance="a", shard="0"}', values: '3x30'}
      - {series: 'htring_voting{job="htring", instance="a", shard="0"}', values: '1x30'}
      - {series: 'htring_voting{job="htring", instance="b", shard="0"}', values: '1x30'}
      - {series: 'htring_acceptors{job="htring", instance="a", shard="1"}', values: '1x30'}
      - {series: 'htring_voting{job="htring", instance="a", shard="1"}', values: '1x30'}
      - {series: 'htring_voting{job="htring", instance="b", shard="1"}', values: '0x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringVotersMissing
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, shard: "0"}
            exp_annotations: {summary: "Only 2 acceptors of shard 0 vote"}

  - name: an election each minute, and not a rolling restart
    interval: 1m
    input_series:
      - {series: 'htring_elections_total{job="htring", instance="a", shard="0"}', values: '0+1x30'}
      - {series: 'htring_elections_total{job="htring", instance="a", shard="1"}', values: '0x20 2 4 6x7'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringLeaderFlapping
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, shard: "0"}
            exp_annotations: {summary: "The leader of shard 0 keeps changing"}

  - name: a node behind a leader, and not one without any
    interval: 1m
    input_series:
      - {series: 'htring_ready{job="htring", instance="a", shard="0"}', values: '0x30'}
      - {series: 'htring_leader{job="htring", instance="b", shard="0"}', values: '1x30'}
      - {series: 'htring_ready{job="htring", instance="a", shard="1"}', values: '0x30'}
      - {series: 'htring_leader{job="htring", instance="a", shard="1"}', values: '0x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringNodeBehind
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a", shard: "0"}
            exp_annotations: {summary: "a is not in step with shard 0"}

  - name: a stall that lasts, and not a short one
    interval: 1m
    input_series:
      - {series: 'htring_stalled{job="htring", instance="a", shard="0"}', values: '1x30'}
      - {series: 'htring_stalled{job="htring", instance="b", shard="0"}', values: '0x29 1'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringNodeStalled
        exp_alerts:
          - exp_labels: {job: htring, severity: critical, instance: "a"}
            exp_annotations: {summary: "The disk or a thread of a hangs"}

  - name: slow commits, and not fast ones
    interval: 1m
    input_series:
      - {series: 'htring_commit_latency_seconds_bucket{job="htring", instance="a", shard="0", le="0.2"}', values: '0+90x30'}
      - {series: 'htring_commit_latency_seconds_bucket{job="htring", instance="a", shard="0", le="1.0"}', values: '0+100x30'}
      - {series: 'htring_commit_latency_seconds_bucket{job="htring", instance="a", shard="0", le="+Inf"}', values: '0+100x30'}
      - {series: 'htring_commit_latency_seconds_bucket{job="htring", instance="b", shard="0", le="0.2"}', values: '0+100x30'}
      - {series: 'htring_commit_latency_seconds_bucket{job="htring", instance="b", shard="0", le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringCommitsSlow
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a", shard: "0"}
            exp_annotations: {summary: "Commits through a take over 250 ms"}

  - name: a tenth free, and not a fifth
    interval: 1m
    input_series:
      - {series: 'htring_disk_free_bytes{job="htring", instance="a", shard="0"}', values: '10x30'}
      - {series: 'htring_disk_size_bytes{job="htring", instance="a", shard="0"}', values: '100x30'}
      - {series: 'htring_disk_free_bytes{job="htring", instance="b", shard="0"}', values: '20x30'}
      - {series: 'htring_disk_size_bytes{job="htring", instance="b", shard="0"}', values: '100x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringDiskLow
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "a has 10% of its disk left"}

  - name: a full disk, and not its neighbour
    interval: 1m
    input_series:
      - {series: 'htring_disk_full{job="htring", instance="a", shard="0"}', values: '1x30'}
      - {series: 'htring_disk_full{job="htring", instance="b", shard="0"}', values: '0x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringDiskFull
        exp_alerts:
          - exp_labels: {job: htring, severity: critical, instance: "a"}
            exp_annotations: {summary: "The disk of a is too full for writes"}

  - name: one shard near its limit, and not the other
    interval: 1m
    input_series:
      - {series: 'htring_redis_memory_bytes{job="htring", instance="a", shard="0"}', values: '95x30'}
      - {series: 'htring_redis_memory_limit_bytes{job="htring", instance="a", shard="0"}', values: '100x30'}
      - {series: 'htring_redis_memory_bytes{job="htring", instance="a", shard="1"}', values: '80x30'}
      - {series: 'htring_redis_memory_limit_bytes{job="htring", instance="a", shard="1"}', values: '100x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringMemoryHigh
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, shard: "0"}
            exp_annotations: {summary: "Shard 0 uses 95% of max_memory"}

  - name: a clock that is behind, and not one that is nearly right
    interval: 1m
    input_series:
      - {series: 'htring_clock_skew_seconds{job="htring", instance="a", shard="0"}', values: '-3x30'}
      - {series: 'htring_clock_skew_seconds{job="htring", instance="b", shard="0"}', values: '0.2x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringClockSkew
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "The clock of a is 3s off"}

  - name: lasting failures, and neither a failover nor a client's mistakes
    interval: 1m
    input_series:
      - {series: 'htring_redis_errors_total{job="htring", instance="a", code="OOM", shard="0"}', values: '0+1x30'}
      - {series: 'htring_redis_errors_total{job="htring", instance="a", code="UNKNOWN", shard="0"}', values: '0x28 50 50'}
      - {series: 'htring_redis_errors_total{job="htring", instance="a", code="WRONGTYPE", shard="0"}', values: '0+99x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringRedisFailures
        exp_alerts:
          - exp_labels: {job: htring, severity: critical, instance: "a", code: "OOM"}
            exp_annotations: {summary: "a keeps answering OOM"}

  - name: a port that is nearly full, and not one that is half full
    interval: 1m
    input_series:
      - {series: 'htring_redis_connections{job="htring", instance="a", shard="0"}', values: '95x30'}
      - {series: 'htring_redis_connections_limit{job="htring", instance="a", shard="0"}', values: '100x30'}
      - {series: 'htring_redis_connections{job="htring", instance="b", shard="0"}', values: '50x30'}
      - {series: 'htring_redis_connections_limit{job="htring", instance="b", shard="0"}', values: '100x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringConnectionsHigh
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a", shard: "0"}
            exp_annotations: {summary: "a is near max_clients"}

  - name: a group that falls behind, and not one that catches up
    interval: 1m
    input_series:
      - {series: 'htring_stream_group_lag{job="htring", instance="a", group="g", shard="0", database="0", stream="s"}', values: '0+500x30'}
      - {series: 'htring_stream_group_lag{job="htring", instance="a", group="h", shard="0", database="0", stream="s"}', values: '90000-500x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringGroupBehind
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, database: "0", stream: "s", group: "g"}
            exp_annotations: {summary: "Group g of stream s does not catch up"}

  - name: many failed logins, and not a typo
    interval: 1m
    input_series:
      - {series: 'htring_failed_logins_total{job="htring", instance="a"}', values: '0+60x30'}
      - {series: 'htring_failed_logins_total{job="htring", instance="b"}', values: '0x20 3x9'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringLoginsFailing
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "Logins to a keep failing"}

  - name: a day left, and not a year
    interval: 1m
    input_series:
      - {series: 'htring_certificate_expiry_timestamp_seconds{job="htring", instance="a"}', values: '86400x30'}
      - {series: 'htring_certificate_expiry_timestamp_seconds{job="htring", instance="b"}', values: '31536000x30'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringCertificateExpiring
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "A certificate of a expires within three weeks"}

  - name: a reload that has just failed, and not an old one
    interval: 1m
    input_series:
      - {series: 'htring_failed_reloads_total{job="htring", instance="a"}', values: '0x27 1x2'}
      - {series: 'htring_failed_reloads_total{job="htring", instance="b"}', values: '0 1x29'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringReloadFailed
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "a could not reload its credentials"}

  - name: a warning that stays, and not a new one
    interval: 1m
    input_series:
      - {series: 'htring_warnings{job="htring", instance="a", shard="0"}', values: '1x30'}
      - {series: 'htring_warnings{job="htring", instance="b", shard="0"}', values: '0x25 1x4'}
    alert_rule_test:
      - eval_time: 30m
        alertname: HtringWarnings
        exp_alerts:
          - exp_labels: {job: htring, severity: warning, instance: "a"}
            exp_annotations: {summary: "a has a warning in `htring status`"}
