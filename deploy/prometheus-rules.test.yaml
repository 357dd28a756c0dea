# For `promtool test rules`. Each check lists all the alerts that fire, so the rest are quiet.
# Samples are a minute apart, and `_` is a minute without one.
rule_files: [prometheus-rules.yaml]
tests:
  - name: healthy
    interval: 1m
    input_series:
      - {series: 'up{job="lockstep",instance="a"}', values: 1+0x20}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 296+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: 1+0x20}
      - {series: 'lockstep_fanout_listener_up{instance="a"}', values: 1+0x20}
    promql_expr_test:
      - {expr: &firing 'group by (alertname) (ALERTS{alertstate="firing"})', eval_time: 20m, exp_samples: []}
  - name: healthy with a short grace
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 59+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: 1+0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
  - name: every replica loses Postgres, without witnesses
    interval: 1m
    input_series:
      - {series: 'up{job="lockstep",instance="a"}', values: 1 1 0+0x8}
      - {series: 'up{job="lockstep",instance="b"}', values: 1 1 0+0x8}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4 4 stale}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="b"}', values: 4 4 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="LockstepFleetDown"}', value: 1}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="LockstepFleetDown"}', value: 1}
          - {labels: '{alertname="LockstepReplicaDown"}', value: 1}
  - name: every replica loses Postgres, with witnesses, for longer than the grace
    interval: 1m
    input_series:
      - {series: 'up{job="lockstep",instance="a"}', values: 1+0x6 0+0x5}
      - {series: 'up{job="lockstep",instance="b"}', values: 1+0x6 0+0x5}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4 4 0+0x4 stale}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="b"}', values: 4 4 0+0x4 stale}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0 0 1+0x4 stale}
      - {series: 'lockstep_fanout_on_vouches{instance="b"}', values: 0 0 1+0x4 stale}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 296 296 290-60x4 stale}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="b"}', values: 296 296 290-60x4 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="LockstepPostgresLost"}', value: 1}
          - {labels: '{alertname="LockstepOnVouches"}', value: 1}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="LockstepPostgresLost"}', value: 1}
          - {labels: '{alertname="LockstepOnVouches"}', value: 1}
          - {labels: '{alertname="LockstepGraceEnding"}', value: 1}
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="LockstepFleetDown"}', value: 1}
  - name: a failover is served through
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4 0 4 4}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="b"}', values: 4 0 4 4}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0 1 0 0}
      - {series: 'lockstep_fanout_on_vouches{instance="b"}', values: 0 1 0 0}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - {expr: *firing, eval_time: 2m, exp_samples: []}
  - name: discovery drops every replica
    interval: 1m
    input_series:
      - {series: 'up{job="lockstep",instance="a"}', values: 1 1 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepFleetDown"}', value: 1}
  - name: one replica is down
    interval: 1m
    input_series:
      - {series: 'up{job="lockstep",instance="a"}', values: 0+0x20}
      - {series: 'up{job="lockstep",instance="b"}', values: 1+0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepReplicaDown"}', value: 1}
  - name: on vouches
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 1+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 200+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: 1+0x20}
      - {series: 'lockstep_fanout_listener_up{instance="a"}', values: 0+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepOnVouches"}', value: 1}
  - name: near the end of the grace
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 1+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 90+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: 1+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepOnVouches"}', value: 1}
          - {labels: '{alertname="LockstepGraceEnding"}', value: 1}
  - name: after the grace
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: -2+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNoLease"}', value: 1}
  - name: cut off alone
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 200+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: -2+0x20}
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="b"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="b"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="b"}', values: 296+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="b"}', values: 1+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNoLease"}', value: 1}
  - name: cut off without witnesses
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_listener_up{instance="a"}', values: 0+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNoLease"}', value: 1}
  - name: polling
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_listener_up{instance="a"}', values: 0+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepListenerDown"}', value: 1}
  - name: one witness is gone
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 296+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: 0+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNoSpareWitness"}', value: 1}
  - name: two witnesses are gone
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 296+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: -1+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNoWitnessMajority"}', value: 1}
  - name: a list that is not in force
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lease_remaining_seconds{instance="a"}', values: 4+0x20}
      - {series: 'lockstep_fanout_on_vouches{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_grace_remaining_seconds{instance="a"}', values: 0+0x20}
      - {series: 'lockstep_fanout_witnesses_spare{instance="a"}', values: -2+0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepWitnessesNotInForce"}', value: 1}
  - name: a watch is lost for a moment, and then for good
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_watch_lost{instance="a"}', values: 0 1 0 1+0x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="LockstepWatchLost"}', value: 1}
  - name: changes are lost, and then accepted
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_lost_changes{instance="a"}', values: 0 0 3 3 0 0}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="LockstepChangesLost"}', value: 1}
      - {expr: *firing, eval_time: 5m, exp_samples: []}
  - name: one request in 1,000 gets 503, and then one in 20
    interval: 1m
    input_series:
      - {series: 'lockstep_decisions_total{outcome="allow"}', values: 0+1000x20}
      - {series: 'lockstep_decisions_total{outcome="unavailable"}', values: 0+1x10 60+50x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepCannotDecide"}', value: 1}
  - name: the first unconfirmed change and unstored token, and the second
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_confirm_duration_seconds_count{instance="a",outcome="unconfirmed"}', values: _x20 1+0x19 2+0x20}
      - {series: 'lockstep_credential_refreshes_total{instance="a",outcome="unstored"}', values: _x20 1+0x19 2+0x20}
      - {series: 'lockstep_process_start_time_seconds{instance="a"}', values: 0+0x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepUnconfirmedChange"}', value: 1}
          - {labels: '{alertname="LockstepRotatedTokenUnstored"}', value: 1}
      - expr: *firing
        eval_time: 29m
        exp_samples:
          - {labels: '{alertname="LockstepUnconfirmedChange"}', value: 1}
          - {labels: '{alertname="LockstepRotatedTokenUnstored"}', value: 1}
      - {expr: *firing, eval_time: 31m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="LockstepUnconfirmedChange"}', value: 1}
          - {labels: '{alertname="LockstepRotatedTokenUnstored"}', value: 1}
      - {expr: *firing, eval_time: 51m, exp_samples: []}
  - name: they happen during an outage that stops the scrapes
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_confirm_duration_seconds_count{instance="a",outcome="unconfirmed"}', values: 1+0x19 stale _x19 2+0x20}
      - {series: 'lockstep_credential_refreshes_total{instance="a",outcome="unstored"}', values: 1+0x19 stale _x19 2+0x20}
      - {series: 'lockstep_process_start_time_seconds{instance="a"}', values: 0+0x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="LockstepUnconfirmedChange"}', value: 1}
          - {labels: '{alertname="LockstepRotatedTokenUnstored"}', value: 1}
      - {expr: *firing, eval_time: 51m, exp_samples: []}
  - name: an outage stops the scrapes, and neither happens again
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_confirm_duration_seconds_count{instance="a",outcome="unconfirmed"}', values: 1+0x19 stale _x19 1+0x20}
      - {series: 'lockstep_credential_refreshes_total{instance="a",outcome="unstored"}', values: 1+0x19 stale _x19 1+0x20}
      - {series: 'lockstep_process_start_time_seconds{instance="a"}', values: 0+0x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 40m, exp_samples: []}
      - {expr: *firing, eval_time: 45m, exp_samples: []}
  - name: they happen once more, just after a restart
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_confirm_duration_seconds_count{instance="a",outcome="unconfirmed"}', values: 1+0x19 stale 1+0x20}
      - {series: 'lockstep_credential_refreshes_total{instance="a",outcome="unstored"}', values: 1+0x19 stale 1+0x20}
      - {series: 'lockstep_process_start_time_seconds{instance="a"}', values: 0+0x19 stale 1230+0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 21m
        exp_samples:
          - {labels: '{alertname="LockstepUnconfirmedChange"}', value: 1}
          - {labels: '{alertname="LockstepRotatedTokenUnstored"}', value: 1}
      - {expr: *firing, eval_time: 32m, exp_samples: []}
  - name: confirmations are quick, and then slow
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_confirm_duration_seconds_bucket{le="0.25"}', values: 0+10x15 150+0x24}
      - {series: 'lockstep_fanout_confirm_duration_seconds_bucket{le="1"}', values: 0+10x40}
      - {series: 'lockstep_fanout_confirm_duration_seconds_bucket{le="+Inf"}', values: 0+10x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 15m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="LockstepSlowConfirm"}', value: 1}
  - name: the NOTIFY queue fills
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_notify_queue_usage_ratio{instance="a"}', values: 0.01+0x10 0.2+0x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepNotifyQueueFilling"}', value: 1}
  - name: one flush, and then one a minute
    interval: 1m
    input_series:
      - {series: 'lockstep_fanout_flushes_total{instance="a",cause="backlog"}', values: 0 1+0x29 2+1x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 30m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="LockstepFrequentFlushes"}', value: 1}
  - name: verifying finds a stale entry
    interval: 1m
    input_series:
      - {series: 'lockstep_cache_missed_writes_total{instance="a", cache="credential"}', values: 0+0x20 1+0x80}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="LockstepStaleEntries"}', value: 1}
      - {expr: *firing, eval_time: 90m, exp_samples: []}
  - name: the users stop fitting in memory
    interval: 1m
    input_series:
      - {series: 'lockstep_cache_preload_left_out{instance="a"}', values: 0+0x20 7+0x20}
      - {series: 'lockstep_cache_preload_late{instance="a"}', values: 0+0x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="LockstepCannotStayWarm"}', value: 1}
  - name: renewing outlasts the TTL
    interval: 1m
    input_series:
      - {series: 'lockstep_cache_preload_late{instance="a"}', values: 1+0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepCannotStayWarm"}', value: 1}
  - name: a provider fails for a moment, and then for good
    interval: 1m
    input_series:
      - {series: 'lockstep_oidc_jwks_age_seconds{issuer="i"}', values: 0+60x30}
      - {series: 'lockstep_oidc_breaker_state{issuer="i"}', values: 0 2 0+0x8 2+0x19}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="LockstepStaleProviderKeys"}', value: 1}
  - name: a provider's keys grow old
    interval: 1m
    input_series:
      - {series: 'lockstep_oidc_jwks_age_seconds{issuer="i"}', values: 3000+60x20}
      - {series: 'lockstep_oidc_breaker_state{issuer="i"}', values: 0+0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepStaleProviderKeys"}', value: 1}
  - name: a connection fails for a moment, and then for good
    interval: 1m
    input_series:
      - {series: 'lockstep_credential_breaker_state{state="closed"}', values: 3+0x20}
      - {series: 'lockstep_credential_breaker_state{state="open"}', values: 0 1 0+0x8 1+0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LockstepConnectionFailing"}', value: 1}
  - name: a clean-up fails once, and then again
    interval: 1m
    input_series:
      - {series: 'lockstep_job_runs_total{task="sessions",outcome="failure"}', values: 0 0 1+0x17 2+0x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="LockstepCleanUpFailing"}', value: 1}
