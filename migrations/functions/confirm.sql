-- The rule by which a confirmation passes a replica. Node.Confirm and CALL lockstep.confirm()
-- both list the leaseholders at one snapshot, and then ask wait_for of each until that much
-- time has gone by on their own clocks.

-- A heartbeat that the snapshot does not show is followed by a reading of the log that
-- sees the whole snapshot. So only these leases matter, and only for this long.
--
-- Postgres inlines this function and wait_for; a SET clause would stop that.
CREATE OR REPLACE FUNCTION lockstep.leaseholders(e lockstep.current_epoch) RETURNS SETOF lockstep.leaseholder
LANGUAGE sql STABLE AS $$
    SELECT epoch, pg_current_snapshot(), NULL::bigint, NULL::text,
           lockstep.micros(expires_at), lockstep.micros(lease_left), lockstep.micros(grace_left)
    FROM lockstep.hold WHERE epoch = e.token AND grace_left > '0'
    UNION ALL
    SELECT epoch, pg_current_snapshot(), instance, id,
           lockstep.micros(expires_at), lockstep.micros(lease_left), lockstep.micros(grace_left)
    FROM lockstep.roster WHERE epoch = e.token AND grace_left > '0'
$$;

-- Whether a majority of the witnesses will never again vouch for an expiry. Any
-- majority that could carry its replica includes one of them.
CREATE OR REPLACE FUNCTION lockstep.refused(in_epoch uuid, expiry bigint) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN 2 * count(*) FILTER (
        WHERE w.quiet_left = '0'
          AND EXISTS (SELECT FROM lockstep.roster r WHERE r.url = w.url AND r.epoch = in_epoch AND lockstep.micros(r.floor) >= expiry)
    ) > count(*) FROM lockstep.witness w;
END $$;

-- Whether one snapshot sees every transaction that another does.
CREATE OR REPLACE FUNCTION lockstep.covers(one pg_snapshot, other pg_snapshot) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN pg_snapshot_xmax(one) >= pg_snapshot_xmax(other)
       AND NOT EXISTS (SELECT FROM pg_snapshot_xip(one) running WHERE pg_visible_in_snapshot(running, other));
END $$;

-- How long after the snapshot a leaseholder may be passed, by what is known now:
--
--   1. At once, if the replica has left, or has applied every row that the snapshot
--      sees and none has been pruned unseen. Silence, or a missing row, is neither.
--   2. When its lease ends, if the witnesses have refused its expiry.
--   3. Otherwise, when its grace ends. Without witnesses that is its lease.
CREATE OR REPLACE FUNCTION lockstep.wait_for(h lockstep.leaseholder, e lockstep.current_epoch) RETURNS TABLE (wait bigint)
LANGUAGE sql STABLE AS $$
    SELECT CASE
        WHEN h.epoch <> e.token THEN h.grace_left
        WHEN (
            SELECT r.departed OR r.applied IS NOT NULL
               AND NOT EXISTS (SELECT FROM lockstep.log_since(r.applied) WHERE pg_visible_in_snapshot(xid, h.snapshot) OFFSET 0)
               AND (e.watermark IS NULL OR pg_snapshot_xmin(r.applied) >= pg_snapshot_xmax(e.watermark)
                    OR lockstep.covers(r.applied, e.watermark))
            FROM lockstep.roster r WHERE r.instance = h.instance AND r.epoch = h.epoch
        ) THEN 0
        WHEN h.lease_left >= h.grace_left OR h.expiry > lockstep.micros(clock_timestamp()) THEN h.grace_left -- no floor can help
        WHEN lockstep.refused(h.epoch, h.expiry) THEN h.lease_left
        ELSE h.grace_left
    END
$$;

-- Sleeps, and returns how many microseconds of that may be counted. A step of the
-- clock can cut short only the one sleep that it falls into.
CREATE OR REPLACE FUNCTION lockstep.pause(length bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    began timestamptz := clock_timestamp();
BEGIN
    PERFORM pg_sleep(length / 1e6);
    RETURN CASE WHEN clock_timestamp() - began BETWEEN '0' AND make_interval(secs => (length + 5000) / 1e6)
                THEN lockstep.micros(clock_timestamp() - began) ELSE length END;
END $$;

-- What Node.Confirm does, for a client without a node. It runs with its owner's rights, so
-- any role may call it, in autocommit or in a new transaction that its driver has begun.
CREATE OR REPLACE PROCEDURE lockstep.confirm()
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    holders  lockstep.leaseholder[];
    target   pg_snapshot;
    wal      pg_lsn;
    unseen   boolean; -- DDL that no node has noticed yet
    waited   bigint := 0;
    longest  bigint;
    slowest  text := 'any replica''s heartbeat';
    told     boolean := false;
BEGIN
    IF pg_is_in_recovery() THEN
        RAISE EXCEPTION 'lockstep.confirm: this server is a standby; call it on the primary' USING ERRCODE = 'read_only_sql_transaction';
    ELSIF pg_current_xact_id_if_assigned()::text <> coalesce(current_setting('lockstep.confirming', true), '') THEN
        RAISE EXCEPTION 'lockstep.confirm: this transaction has written, and no replica can see that yet; commit first'
            USING ERRCODE = 'active_sql_transaction';
    ELSIF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE EXCEPTION 'lockstep.confirm: a % transaction has one snapshot, which misses later commits and acknowledgements',
            current_setting('transaction_isolation')
            USING ERRCODE = 'invalid_transaction_state', HINT = 'BEGIN ISOLATION LEVEL READ COMMITTED; CALL lockstep.confirm(); COMMIT;';
    END IF;

    SELECT pg_current_snapshot(), pg_current_wal_insert_lsn() INTO target, wal;

    -- 1. List the leaseholders. Beginning an epoch and flushing after DDL both take a commit,
    --    so they are left to the nodes' heartbeats. If none comes, every lease runs out.
    LOOP
        SELECT ARRAY(SELECT h FROM lockstep.leaseholders(e) h), EXISTS (SELECT FROM lockstep.changed_watches()) INTO holders, unseen
        FROM lockstep.current_epoch e;
        EXIT WHEN NOT unseen;
        longest := coalesce(longest, CASE WHEN holders IS NULL
            THEN (SELECT max(lockstep.micros(greatest(lease, grace))) FROM lockstep.longest_lease)
            ELSE (SELECT max(grace_left) FROM unnest(holders)) END, 0);
        IF waited >= longest THEN
            holders := '{}';
            EXIT;
        END IF;
        waited := waited + lockstep.pause(25000);
    END LOOP;

    -- 2. Pass each of them.
    waited := 0;
    LOOP
        SELECT array_agg(h), max(wait), (array_agg(coalesce('replica ' || (h).id, 'replicas that the roster has lost') ORDER BY wait DESC))[1]
        INTO holders, longest, slowest
        FROM (SELECT h, coalesce((SELECT wait FROM lockstep.current_epoch e, lockstep.wait_for(h, e)), h.grace_left) AS wait
              FROM unnest(holders) h OFFSET 0) known
        WHERE wait > waited;
        EXIT WHEN holders IS NULL;
        IF waited > 1e6 AND NOT told THEN
            RAISE NOTICE 'lockstep.confirm: waiting for %, for at most another % s', slowest, ceil((longest - waited) / 1e6);
            told := true;
        END IF;
        waited := waited + lockstep.pause(least(waited / 8 + 1, longest - waited, 25000));
    END LOOP;

    -- 3. See that the change is durable. A running node makes it so within a commit's time.
    waited := 0;
    slowest := 'the change to become durable';
    WHILE NOT lockstep.is_durable(wal) AND NOT lockstep.reported_durable(target) LOOP
        IF current_setting('synchronous_standby_names') = '' THEN
            -- Otherwise the WAL writer does, once the last page is full.
            IF waited > 5e4 AND pg_current_wal_insert_lsn() - wal < current_setting('wal_block_size')::int THEN
                PERFORM pg_logical_emit_message(false, 'lockstep', repeat(' ', current_setting('wal_block_size')::int));
            END IF;
        ELSIF NOT EXISTS (SELECT FROM lockstep.roster WHERE epoch = (SELECT token FROM lockstep.current_epoch) AND grace_left > '0') THEN
            -- Only a commit can wait for a standby, and with no node that has to be the caller's.
            PERFORM lockstep.commit_durably(), pg_logical_emit_message(true, 'lockstep', ''),
                    set_config('lockstep.confirming', pg_current_xact_id()::text, true);
            EXIT;
        ELSIF waited > (SELECT greatest(lockstep.micros(max(lease)), 2e6) FROM lockstep.longest_lease) THEN
            RAISE EXCEPTION 'lockstep.confirm: the change is committed but unconfirmed: no replica has seen it reach the synchronous standby'
                USING ERRCODE = 'object_not_in_prerequisite_state';
        END IF;
        waited := waited + lockstep.pause(least(waited / 8 + 1, 25000));
    END LOOP;
EXCEPTION WHEN query_canceled THEN
    RAISE EXCEPTION 'lockstep.confirm: the change is committed but unconfirmed: % while waiting for %', SQLERRM, slowest
        USING ERRCODE = 'query_canceled';
END $$;

GRANT EXECUTE ON FUNCTION lockstep.leaseholders, lockstep.refused, lockstep.covers, lockstep.wait_for, lockstep.pause TO PUBLIC;
GRANT EXECUTE ON PROCEDURE lockstep.confirm TO PUBLIC;
