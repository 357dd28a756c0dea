# Alerts for a Lockstep fleet, scraped as the job "lockstep". docs/telemetry.md explains the metrics.
groups:
  - name: lockstep
    rules:
      # Without Postgres or vouches a replica cannot check the scrape's token, so its own
      # metrics never report that. The first part outlasts targets that discovery drops.
      - alert: LockstepFleetDown
        expr: count(last_over_time(up{job="lockstep"}[1d])) unless count(up{job="lockstep"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica can be scraped
          description: "Most likely all have lost Postgres and answer 503; else they are down, or the scrape token has expired. `lockstep status` says which."
      - alert: LockstepPostgresLost
        expr: sum(lockstep_fanout_on_vouches) > 1 and max(lockstep_fanout_lease_remaining_seconds) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Every replica has lost Postgres
          description: The fleet serves from memory until its grace ends, and nothing can be revoked. Restore Postgres, and restart no replica.
      - alert: LockstepReplicaDown
        expr: up{job="lockstep"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: It is down, the scrape token has expired, or it has lost Postgres, no witnesses carry it, and so it cannot check that token.
      - alert: LockstepNoLease
        expr: lockstep_fanout_lease_remaining_seconds == 0 unless lockstep_fanout_on_vouches == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds no lease"
          description: Its sync loop is out of touch with Postgres and no witnesses carry it, so it serves nothing from memory. Its log has the cause.
      - alert: LockstepOnVouches
        expr: lockstep_fanout_on_vouches == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost Postgres and serves on vouches"
          description: Changes, and whatever is not in memory, get 503. Restore Postgres before the grace ends.
      - alert: LockstepGraceEnding
        expr: lockstep_fanout_grace_remaining_seconds < 120 and lockstep_fanout_on_vouches == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} stops serving in {{ $value | humanizeDuration }}"
          description: Restore Postgres. Do not restart replicas, since none can start without it.
      - alert: LockstepNoSpareWitness
        expr: min(lockstep_fanout_witnesses_spare and lockstep_fanout_grace_remaining_seconds > 0) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The fleet is one failure from losing its majority of witnesses
          description: "`lockstep status` shows each witness's state."
      - alert: LockstepNoWitnessMajority
        expr: max(lockstep_fanout_witnesses_spare and lockstep_fanout_grace_remaining_seconds > 0) < 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No majority of the witnesses is ready
          description: An outage of Postgres may stop the fleet, and writes may wait out a silent replica's grace.
      - alert: LockstepWitnessesNotInForce
        expr: lockstep_fanout_grace_remaining_seconds == 0 and lockstep_fanout_lease_remaining_seconds > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The list of witnesses of {{ $labels.instance }} is not in force"
          description: "It will not serve through an outage. `lockstep status` says why."
      - alert: LockstepCannotDecide
        expr: sum(rate(lockstep_decisions_total{outcome="unavailable"}[5m])) / sum(rate(lockstep_decisions_total[5m])) > 0.01
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of requests get 503
          description: Check Postgres and the OIDC providers. On vouches, every key that is not in memory counts.
      # increase() misses a series that is first scraped at 1: a new one, one that was out of
      # sight for the outage that raised it, and one whose process has been replaced.
      - alert: LockstepUnconfirmedChange
        expr: |
          increase(lockstep_fanout_confirm_duration_seconds_count{outcome="unconfirmed"}[10m]) > 0
          or lockstep_fanout_confirm_duration_seconds_count{outcome="unconfirmed"}
            > (last_over_time(lockstep_fanout_confirm_duration_seconds_count[1d] offset 10m) or 0 * lockstep_fanout_confirm_duration_seconds_count)
          or lockstep_fanout_confirm_duration_seconds_count{outcome="unconfirmed"} > 0
            and on (job, instance) time() - lockstep_process_start_time_seconds < 600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} committed a change that it could not confirm"
          description: Run `lockstep cache confirm`, which names a replica that it waits for, and look for a broken link to Postgres.
      - alert: LockstepSlowConfirm
        expr: histogram_quantile(0.5, sum by (le) (rate(lockstep_fanout_confirm_duration_seconds_bucket[10m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Most writes take over 250 ms to confirm
          description: "`lockstep status` shows the replica that lags."
      - alert: LockstepListenerDown
        expr: lockstep_fanout_listener_up == 0 and lockstep_fanout_lease_remaining_seconds > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears no notifications"
          description: It polls, which is safe but slow. Behind PgBouncer, set listen_database_url.
      - alert: LockstepWatchLost
        expr: max(lockstep_fanout_watch_lost) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A watched table has lost its triggers
          description: "Requests that depend on it read Postgres each time, and would fail in an outage. `lockstep status` names it."
      - alert: LockstepChangesLost
        expr: max(lockstep_fanout_lost_changes) > 0
        labels: {severity: critical}
        annotations:
          summary: A failover or a restore has lost changes
          description: "Revocations have been replayed, but nothing else. Repeat what `lockstep lost list` shows, and then run `lockstep lost accept --yes`."
      - alert: LockstepNotifyQueueFilling
        expr: max(lockstep_fanout_notify_queue_usage_ratio) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Postgres's NOTIFY queue is filling
          description: Some session listens and does not read. Writes fail when the queue is full, so end that session.
      - alert: LockstepFrequentFlushes
        expr: sum by (instance, cause) (increase(lockstep_fanout_flushes_total[30m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps emptying its caches ({{ $labels.cause }})"
          description: Each flush sends a burst of queries to Postgres.
      - alert: LockstepStaleEntries
        expr: sum by (instance, cache) (increase(lockstep_cache_missed_writes_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found stale entries in {{ $labels.cache }}"
          description: They have been repaired on every replica. Find the write that bypassed the triggers.
      - alert: LockstepCannotStayWarm
        expr: lockstep_cache_preload_left_out > 0 or lockstep_cache_preload_late > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep every user in memory"
          description: "`lockstep status` names the setting to raise."
      - alert: LockstepStaleProviderKeys
        expr: max by (issuer) (lockstep_oidc_jwks_age_seconds) > 3600 or max by (issuer) (min_over_time(lockstep_oidc_breaker_state[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The keys of {{ $labels.issuer }} cannot be fetched"
          description: Its tokens get 503 once the keys are older than max_stale_seconds.
      - alert: LockstepConnectionFailing
        expr: max(lockstep_credential_breaker_state{state="open"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An outbound connection cannot refresh its token
          description: "`lockstep connection list` shows which."
      # In three parts, as LockstepUnconfirmedChange is.
      - alert: LockstepRotatedTokenUnstored
        expr: |
          increase(lockstep_credential_refreshes_total{outcome="unstored"}[10m]) > 0
          or lockstep_credential_refreshes_total{outcome="unstored"}
            > (last_over_time(lockstep_credential_refreshes_total[1d] offset 10m) or 0 * lockstep_credential_refreshes_total)
          or lockstep_credential_refreshes_total{outcome="unstored"} > 0
            and on (job, instance) time() - lockstep_process_start_time_seconds < 600
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not store a refreshed token"
          description: It may hold the only copy. Do not kill it until Postgres is back.
      - alert: LockstepCleanUpFailing
        expr: sum by (task) (increase(lockstep_job_runs_total{outcome="failure"}[3h])) > 1
        labels: {severity: warning}
        annotations:
          summary: "The clean-up {{ $labels.task }} keeps failing"
          description: The replicas' logs have the cause.
