# Prometheus alert rules for htring. Each alert has a row under "Troubleshooting" in operations.md.
#
# They take each cluster to be one scrape job. Only the first rule names it.
groups:
  - name: htring
    rules:
      - alert: HtringNodeDown
        expr: up{job="htring"} == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer Prometheus"}

      - alert: HtringNoLeader
        expr: max by (job, shard) (htring_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "Shard {{ $labels.shard }} has no leader, and takes no writes"}

      - alert: HtringVotersMissing
        expr: sum by (job, shard) (htring_voting) < max by (job, shard) (htring_acceptors)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Only {{ $value }} acceptors of shard {{ $labels.shard }} vote"}

      - alert: HtringLeaderFlapping
        expr: sum by (job, shard) (increase(htring_elections_total[10m])) > 8
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The leader of shard {{ $labels.shard }} keeps changing"}

      - alert: HtringNodeBehind
        expr: htring_ready == 0 and on (job, shard) max by (job, shard) (htring_leader) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is not in step with shard {{ $labels.shard }}"}

      - alert: HtringNodeStalled
        expr: max by (job, instance) (htring_stalled) == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The disk or a thread of {{ $labels.instance }} hangs"}

      - alert: HtringCommitsSlow
        expr: histogram_quantile(0.99, rate(htring_commit_latency_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Commits through {{ $labels.instance }} take over 250 ms"}

      - alert: HtringDiskLow
        expr: min by (job, instance) (htring_disk_free_bytes / htring_disk_size_bytes) < 0.15
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its disk left"}

      - alert: HtringDiskFull
        expr: max by (job, instance) (htring_disk_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The disk of {{ $labels.instance }} is too full for writes"}

      - alert: HtringMemoryHigh
        expr: max by (job, shard) (htring_redis_memory_bytes / htring_redis_memory_limit_bytes) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Shard {{ $labels.shard }} uses {{ $value | humanizePercentage }} of max_memory"}

      - alert: HtringClockSkew
        expr: max by (job, instance) (abs(htring_clock_skew_seconds)) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.instance }} is {{ $value | humanizeDuration }} off"}

      - alert: HtringRedisFailures
        expr: sum by (job, instance, code) (rate(htring_redis_errors_total{code=~"CLUSTERDOWN|UNKNOWN|OOM"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} keeps answering {{ $labels.code }}"}

      - alert: HtringConnectionsHigh
        expr: htring_redis_connections / htring_redis_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is near max_clients"}

      - alert: HtringGroupBehind
        expr: max by (job, database, stream, group) (htring_stream_group_lag > 1000 and htring_stream_group_lag >= htring_stream_group_lag offset 10m)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Group {{ $labels.group }} of stream {{ $labels.stream }} does not catch up"}

      - alert: HtringLoginsFailing
        expr: rate(htring_failed_logins_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Logins to {{ $labels.instance }} keep failing"}

      - alert: HtringCertificateExpiring
        expr: htring_certificate_expiry_timestamp_seconds - time() < 21 * 86400
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "A certificate of {{ $labels.instance }} expires within three weeks"}

      - alert: HtringReloadFailed
        expr: increase(htring_failed_reloads_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} could not reload its credentials"}

      - alert: HtringWarnings
        expr: max by (job, instance) (htring_warnings) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a warning in `htring status`"}
