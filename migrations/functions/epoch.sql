-- The epoch: one unbroken history of transaction ids. Cursors, leases and the
-- roster's rows mean something only within their own epoch.

-- A file's path names its database, and changes when the table is truncated or restored.
CREATE OR REPLACE FUNCTION lockstep.storage() RETURNS text
LANGUAGE sql STABLE
RETURN 'lockstep.log'::regclass::oid::text || ' ' || pg_relation_filepath('lockstep.log')
           || ' ' || pg_relation_filepath('lockstep.roster');

-- A policy that hid rows would have a node acknowledge what it has not seen.
CREATE OR REPLACE FUNCTION lockstep.refuse_row_security() RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'row-level security applies to role % on a table of the schema lockstep, and could hide changes; disable it there', current_user
        USING ERRCODE = 'insufficient_privilege';
END $$;

-- Empty after a crash, a promotion, a restart or a restore, until begin_epoch runs.
CREATE OR REPLACE VIEW lockstep.current_epoch AS
SELECT token, is_first, began_at, watermark
FROM lockstep.epoch
WHERE only_row AND server_started = pg_postmaster_start_time() AND storage = lockstep.storage()
  AND (NOT (row_security_active('lockstep.log'::regclass) OR row_security_active('lockstep.roster'::regclass)
            OR row_security_active('lockstep.hold'::regclass) OR row_security_active('lockstep.watched'::regclass))
       OR lockstep.refuse_row_security());

-- Only the first epoch has no hold. It is tied to the files of the installation, so
-- any copy of the database begins another.
UPDATE lockstep.epoch SET storage = lockstep.storage() WHERE storage = '';

-- Makes confirmations wait for replicas that the roster does not show: for a lease,
-- and for a grace unless the witnesses refuse them from now on.
CREATE OR REPLACE FUNCTION lockstep.extend_hold(in_epoch uuid, lease interval, grace interval) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO lockstep.hold AS h
    SELECT in_epoch, lease, greatest(lease, grace),
           greatest(clock_timestamp(), (SELECT max(floor) + '1 us' FROM lockstep.roster WHERE epoch = in_epoch))
    WHERE lease > '0'
    ON CONFLICT (epoch) DO UPDATE
    SET lease_left = greatest(h.lease_left, excluded.lease_left), grace_left = greatest(h.grace_left, excluded.grace_left),
        expires_at = greatest(h.expires_at, excluded.expires_at);
END $$;

-- A replica cannot begin an epoch in the way of a restore. ON CONFLICT needs the primary key,
-- which pg_restore builds after it has loaded the data. If the schema was restored
-- first, keys and all, the sequence shows whether the data has followed.
CREATE OR REPLACE FUNCTION lockstep.begin_epoch() RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    begun uuid;
BEGIN
    IF EXISTS (SELECT FROM lockstep.current_epoch) THEN
        RETURN;
    ELSIF NOT (SELECT is_called FROM lockstep.loaded) THEN
        RAISE EXCEPTION 'the schema lockstep has been restored without its data. Once all data is there, including that of sequences, replicas go on'
            USING ERRCODE = 'object_not_in_prerequisite_state';
    END IF;
    INSERT INTO lockstep.epoch AS e (storage) VALUES (lockstep.storage())
    ON CONFLICT (only_row) DO UPDATE
    SET token = excluded.token, server_started = excluded.server_started, storage = excluded.storage,
        is_first = false, began_at = excluded.began_at, arrivals = '{}', watermark = NULL, candidate_taken_at = NULL
    WHERE (e.server_started, e.storage) <> (excluded.server_started, excluded.storage)
    RETURNING token INTO begun;
    IF FOUND THEN
        DELETE FROM lockstep.hold WHERE epoch <> begun;
        PERFORM lockstep.extend_hold(begun, l.lease, l.grace) FROM lockstep.longest_lease l;
    END IF;
END $$;

-- A load sends this ahead of its query, so that it is answered neither by a standby
-- nor by a history that its node has not joined.
CREATE OR REPLACE FUNCTION lockstep.require_epoch(joined uuid) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF pg_catalog.pg_is_in_recovery() THEN
        RAISE EXCEPTION 'this connection leads to a standby, which may lack confirmed changes' USING ERRCODE = 'LS002';
    ELSIF NOT EXISTS (SELECT FROM lockstep.current_epoch WHERE token = joined) THEN
        RAISE EXCEPTION 'this connection leads to a history that the node has not joined, as after a restart or a failover'
            USING ERRCODE = 'LS002';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION lockstep.micros(t timestamptz) RETURNS bigint LANGUAGE sql STABLE RETURN extract(epoch FROM t) * 1000000;
CREATE OR REPLACE FUNCTION lockstep.micros(d interval) RETURNS bigint LANGUAGE sql STABLE RETURN date_part('epoch', d) * 1e6;

-- Each file ends with its grants, for databases whose functions are private by default.
-- Unless it says otherwise, a function runs with its caller's rights.
GRANT SELECT ON lockstep.current_epoch TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.storage, lockstep.refuse_row_security, lockstep.extend_hold, lockstep.begin_epoch, lockstep.require_epoch,
    lockstep.micros(timestamptz), lockstep.micros(interval)
TO PUBLIC;
