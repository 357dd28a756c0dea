-- The rule by which a confirmation passes a replica.

-- A heartbeat that the snapshot does not show is followed by a reading of the log
-- that sees the point, so only these leases matter, and only for this long. A time
-- left is capped at its full length, in case the clock has been set back.
--
-- Postgres inlines this function and wait_for; a SET clause would stop that.
CREATE OR REPLACE FUNCTION lockstep.debts(e lockstep.current_epoch) RETURNS SETOF lockstep.debt
LANGUAGE sql STABLE AS $$
    SELECT e.token, pg_current_snapshot(), NULL::bigint, NULL::text, lockstep.micros(e.arrived_at),
           lockstep.micros(least(e.began_at + e.firm_hold - clock_timestamp(), e.firm_hold)),
           lockstep.micros(least(e.began_at + e.hold - clock_timestamp(), e.hold))
    WHERE e.began_at + e.hold > clock_timestamp() AND e.hold > '0'
    UNION ALL
    SELECT epoch, pg_current_snapshot(), instance, id, stamp,
           lockstep.micros(least(expires_at - lease + own_lease - clock_timestamp(), own_lease)),
           lockstep.micros(least(expires_at - clock_timestamp(), lease))
    FROM lockstep.roster WHERE epoch = e.token AND NOT departed AND expires_at > clock_timestamp()
$$;

-- Whether a majority of the witnesses will never again vouch for a stamp. Any
-- majority that could carry its replica includes one of them.
CREATE OR REPLACE FUNCTION lockstep.refused(in_epoch uuid, a_stamp bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN 2 * count(*) FILTER (
        WHERE w.quiet_until <= clock_timestamp()
          AND EXISTS (SELECT FROM lockstep.roster r WHERE r.url = w.url AND r.epoch = in_epoch AND r.floor >= a_stamp)
    ) > count(*) FROM lockstep.witness w;
END $$;

-- Whether one snapshot sees every transaction that another does.
CREATE OR REPLACE FUNCTION lockstep.covers(one pg_snapshot, other pg_snapshot) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN pg_snapshot_xmax(one) >= pg_snapshot_xmax(other)
       AND NOT EXISTS (SELECT FROM pg_snapshot_xip(one) running WHERE pg_visible_in_snapshot(running, other));
END $$;

-- How long after its point a debt is settled, by what is known now:
--
--   1. At once, if the replica has left, or has applied every row that the point
--      sees and none has been pruned unseen. Silence, or a missing row, is neither.
--   2. When its lease ends, if the witnesses have refused its stamp.
--   3. Otherwise, when its grace ends. Without witnesses that is its lease.
CREATE OR REPLACE FUNCTION lockstep.wait_for(d lockstep.debt, e lockstep.current_epoch) RETURNS TABLE (wait bigint)
LANGUAGE sql STABLE AS $$
    SELECT CASE
        WHEN d.epoch <> e.token THEN d.grace_left
        WHEN (
            SELECT r.departed OR r.applied IS NOT NULL
               AND NOT EXISTS (SELECT FROM lockstep.log_since(r.applied) WHERE pg_visible_in_snapshot(xid, d.point) OFFSET 0)
               AND (e.watermark IS NULL OR pg_snapshot_xmin(r.applied) >= pg_snapshot_xmax(e.watermark)
                    OR lockstep.covers(r.applied, e.watermark))
            FROM lockstep.roster r WHERE r.instance = d.instance AND r.epoch = d.epoch
        ) THEN 0
        WHEN d.lease_left >= d.grace_left OR d.stamp > lockstep.micros(clock_timestamp()) THEN d.grace_left -- no floor can help
        WHEN lockstep.refused(d.epoch, d.stamp) THEN d.lease_left
        ELSE d.grace_left
    END
$$;

-- It runs with its owner's rights and only reads, so any role may call it, in
-- autocommit or in a new transaction that its driver has begun.
CREATE OR REPLACE PROCEDURE lockstep.confirm()
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    began   bigint := lockstep.micros(clock_timestamp());
    waited  bigint;
    owed    lockstep.debt[];
    longest bigint;
    doubt   boolean;
    lost    text;
    slowest text := 'any replica''s heartbeat';
    told    boolean := false;
BEGIN
    IF pg_is_in_recovery() THEN
        RAISE EXCEPTION 'lockstep.confirm: this server is a standby; call it on the primary' USING ERRCODE = 'read_only_sql_transaction';
    ELSIF pg_current_xact_id_if_assigned() IS NOT NULL THEN
        RAISE EXCEPTION 'lockstep.confirm: this transaction has written, and no replica can see that yet; commit first'
            USING ERRCODE = 'active_sql_transaction';
    ELSIF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE EXCEPTION 'lockstep.confirm: a % transaction has one snapshot, which misses later commits and acknowledgements',
            current_setting('transaction_isolation')
            USING ERRCODE = 'invalid_transaction_state', HINT = 'BEGIN ISOLATION LEVEL READ COMMITTED; CALL lockstep.confirm(); COMMIT;';
    END IF;

    -- Beginning an epoch and flushing after DDL both take a commit, so they are left
    -- to the nodes' heartbeats. Without an epoch, only older leases can be running.
    LOOP
        SELECT ARRAY(SELECT d FROM lockstep.debts(e) d), w.changed OR w.lost IS NOT NULL, w.lost INTO owed, doubt, lost
        FROM lockstep.current_epoch e, lockstep.check_watches() w;
        EXIT WHEN NOT doubt OR cardinality(owed) = 0;
        waited := lockstep.micros(clock_timestamp()) - began;
        IF owed IS NULL AND waited >= (SELECT coalesce(max(lockstep.micros(lease)), 0) FROM lockstep.longest_lease) THEN
            RETURN;
        ELSIF doubt AND waited > (SELECT lockstep.micros(own_lease) FROM lockstep.longest_lease) THEN
            RAISE EXCEPTION 'lockstep.confirm: the change is committed but unconfirmed: %',
                coalesce(lost, 'no replica has noticed the DDL on a watched table') USING ERRCODE = 'object_not_in_prerequisite_state';
        END IF;
        PERFORM pg_sleep(0.025);
    END LOOP;

    began := lockstep.micros(clock_timestamp());
    LOOP
        waited := greatest(lockstep.micros(clock_timestamp()) - began, 0);
        SELECT array_agg(d), max(wait), (array_agg(coalesce('replica ' || (d).id, 'replicas that the roster has lost') ORDER BY wait DESC))[1]
        INTO owed, longest, slowest
        FROM (SELECT d, coalesce((SELECT wait FROM lockstep.current_epoch e, lockstep.wait_for(d, e)), d.grace_left) AS wait
              FROM unnest(owed) d OFFSET 0) known
        WHERE wait > waited;
        EXIT WHEN owed IS NULL;
        IF waited > 1e6 AND NOT told THEN
            RAISE NOTICE 'lockstep.confirm: waiting for %, for at most another % s', slowest, ceil((longest - waited) / 1e6);
            told := true;
        END IF;
        PERFORM pg_sleep(least(waited / 8 + 1, longest - waited, 25000) / 1e6);
    END LOOP;
EXCEPTION WHEN query_canceled THEN
    RAISE EXCEPTION 'lockstep.confirm: the change is committed but unconfirmed: % while waiting for %', SQLERRM, slowest
        USING ERRCODE = 'query_canceled';
END $$;

GRANT EXECUTE ON FUNCTION
    lockstep.debts, lockstep.refused, lockstep.covers, lockstep.wait_for
TO PUBLIC;
GRANT EXECUTE ON PROCEDURE lockstep.confirm TO PUBLIC;
