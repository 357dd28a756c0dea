-- The epoch: one unbroken history of transaction ids.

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
SELECT token, is_first, began_at, hold, watermark, marked_at, firm_hold, arrived_at
FROM lockstep.epoch
WHERE only_row AND server_started = pg_postmaster_start_time() AND storage = lockstep.storage()
  AND (NOT (row_security_active('lockstep.log'::regclass) OR row_security_active('lockstep.roster'::regclass)) OR lockstep.refuse_row_security());

-- ON CONFLICT needs the primary key, which pg_restore builds after it has loaded
-- the data. A replica therefore cannot begin an epoch in the way of a restore.
CREATE OR REPLACE FUNCTION lockstep.begin_epoch() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM lockstep.current_epoch) THEN
        RETURN;
    END IF;
    INSERT INTO lockstep.epoch AS e (storage, hold, firm_hold)
    SELECT lockstep.storage(), coalesce(max(lease), '0'), coalesce(max(own_lease), '0') FROM lockstep.longest_lease
    ON CONFLICT (only_row) DO UPDATE
    SET token = excluded.token, server_started = excluded.server_started, storage = excluded.storage,
        is_first = false, began_at = excluded.began_at, hold = excluded.hold, firm_hold = excluded.firm_hold,
        arrivals = '{}', arrived_at = excluded.arrived_at, watermark = NULL, marked_at = NULL
    WHERE (e.server_started, e.storage) <> (excluded.server_started, excluded.storage);
END $$;

CREATE OR REPLACE FUNCTION lockstep.micros(t timestamptz) RETURNS bigint LANGUAGE sql STABLE RETURN date_part('epoch', t) * 1e6;
CREATE OR REPLACE FUNCTION lockstep.micros(d interval) RETURNS bigint LANGUAGE sql STABLE RETURN date_part('epoch', d) * 1e6;

-- Unlike a subtraction it yields no days, whose length depends on the time zone.
CREATE OR REPLACE FUNCTION lockstep.span(since timestamptz, until timestamptz) RETURNS interval
LANGUAGE sql STABLE
RETURN make_interval(secs => date_part('epoch', until - since));

-- The first epoch begins with the installation, so that no copy of the database can pass for it.
UPDATE lockstep.epoch SET storage = lockstep.storage() WHERE storage = '';

GRANT EXECUTE ON FUNCTION
    lockstep.storage, lockstep.refuse_row_security, lockstep.begin_epoch, lockstep.micros(timestamptz), lockstep.micros(interval), lockstep.span
TO PUBLIC;
