-- What survives a crash, a failover or a restore, and what was lost in one.
--
-- WAL survives as a prefix. So once a commit has been flushed, and has reached the
-- synchronous standbys, so has every commit that was visible before it was sent.

-- Makes the caller's commit as durable as the cluster makes any, whatever its session says.
CREATE OR REPLACE FUNCTION lockstep.commit_durably() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'on', true);
END $$;

-- Whether WAL is known to be durable up to a position. A plain role cannot see how far a
-- standby has come, so with a synchronous one only a commit can tell.
CREATE OR REPLACE FUNCTION lockstep.is_durable(upto pg_lsn) RETURNS boolean
LANGUAGE sql
RETURN current_setting('synchronous_standby_names') = '' AND pg_current_wal_flush_lsn() >= upto;

-- Whether a replica has reported every log row of a snapshot as durable. An acknowledgement
-- writes WAL that nobody flushes, so after the first one is_durable cannot tell.
CREATE OR REPLACE FUNCTION lockstep.reported_durable(target pg_snapshot) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM lockstep.roster r
        WHERE r.durable IS NOT NULL AND r.epoch = (SELECT token FROM lockstep.current_epoch) AND r.lease_left > '0'
          AND NOT EXISTS (SELECT FROM lockstep.rows_since(r.durable) WHERE pg_visible_in_snapshot(xid, target) OFFSET 0));
END $$;

-- Writes a replica's beat, unless it has no row in this epoch, and reports which. On a
-- primary whose synchronous standby has gone, or has been promoted, the commit hangs.
CREATE OR REPLACE FUNCTION lockstep.write_beat(my_instance bigint, my_epoch uuid, my_number bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lockstep.commit_durably();
    INSERT INTO lockstep.beat AS b (instance, epoch, number, sent_at, lease, grace, xid, id)
    SELECT instance, epoch, my_number, clock_timestamp(), lease, grace, pg_current_xact_id(), id FROM lockstep.roster
    WHERE instance = my_instance AND epoch = my_epoch AND epoch = (SELECT token FROM lockstep.current_epoch)
    ON CONFLICT (instance) DO UPDATE
    SET epoch = excluded.epoch, number = greatest(b.number, excluded.number), sent_at = excluded.sent_at, grace = excluded.grace,
        xid = excluded.xid, awaited = true;
    RETURN FOUND;
END $$;

-- Tells a replica in a new epoch how much of what it has cached can stay.
--
--   beat       its latest beat in this history. It is 0 if the row came from a dump, where
--              transaction ids mean nothing.
--   watermark  how far the log may have been pruned
--   platform   what must not have changed: the log's file, and the versions of Postgres
--              and of the collations. Those of the database and of expressions are not
--              listed anywhere, so one collation of each provider stands in for them.
--   emptied    the classes of unlogged tables, which a crash or a promotion empties unseen
CREATE OR REPLACE FUNCTION lockstep.survivors(
    my_instance bigint, OUT epoch text, OUT beat bigint, OUT watermark text, OUT platform text, OUT emptied text[])
LANGUAGE sql STABLE AS $$
    SELECT coalesce((SELECT token::text FROM lockstep.current_epoch), ''),
           coalesce((SELECT number FROM lockstep.beat b WHERE instance = my_instance AND b.xmin = b.xid::xid), 0),
           coalesce((SELECT watermark::text FROM lockstep.pruned), ''),
           concat_ws(' ', pg_relation_filepath('lockstep.log'), version(), (
               SELECT string_agg(DISTINCT pg_collation_actual_version(oid), ' ' ORDER BY pg_collation_actual_version(oid)) FROM pg_collation
               WHERE collversion IS NOT NULL AND oid = ANY (ARRAY(
                   SELECT attcollation FROM pg_attribute
                   UNION SELECT min(oid) FROM pg_collation WHERE collversion IS NOT NULL GROUP BY collprovider)))),
           ARRAY(SELECT DISTINCT unnest(classes) FROM lockstep.watched
                 WHERE EXISTS (SELECT FROM pg_class WHERE oid = ANY (members) AND relpersistence = 'u'))
$$;

-- Logs a row by which the caller's transaction can be found in a later history. A
-- transaction id alone will not do, since another history uses it again. A transaction
-- that has written nothing gets only its epoch, which is empty if there is none.
CREATE OR REPLACE FUNCTION lockstep.note_write(OUT epoch text, OUT xid xid8, OUT logged_at bigint)
LANGUAGE plpgsql AS $$
BEGIN
    SELECT coalesce((SELECT token::text FROM lockstep.current_epoch), ''), '0', 0 INTO epoch, xid, logged_at;
    IF pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL THEN
        INSERT INTO lockstep.log AS l (tag) VALUES ('') RETURNING l.xid, lockstep.micros(l.logged_at) INTO xid, logged_at;
    END IF;
END $$;

-- Whether this history has a transaction that logged a row at that time, or NULL if
-- the row may have been pruned.
CREATE OR REPLACE FUNCTION lockstep.has_write(its_xid xid8, its_time bigint) RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT CASE WHEN EXISTS (SELECT FROM lockstep.log WHERE xid = its_xid AND lockstep.micros(logged_at) = its_time) THEN true
                WHEN NOT EXISTS (SELECT FROM lockstep.pruned WHERE lockstep.micros(until) >= its_time) THEN false END
$$;

-- Takes the transactions that a replica applied in the epoch that it comes from, each with
-- the number of the last beat that it had sent by then. It records those that this history
-- lacks, and returns their ids. Whatever was applied before a surviving beat is here.
CREATE OR REPLACE FUNCTION lockstep.record_lost_changes(my_instance bigint, old_epoch uuid, applied json) RETURNS SETOF xid8
LANGUAGE sql AS $$
    WITH lost AS (
        SELECT t.* FROM json_to_recordset(applied) t(xid xid8, logged_at timestamptz, tags text[], beat bigint)
        WHERE t.beat >= coalesce((SELECT number FROM lockstep.beat WHERE instance = my_instance AND epoch = old_epoch), 0)
          AND NOT lockstep.has_write(t.xid, lockstep.micros(t.logged_at))
    ), recorded AS (
        INSERT INTO lockstep.lost_change (xid, logged_at, tags)
        SELECT xid, logged_at, tags FROM lost ORDER BY logged_at, xid ON CONFLICT DO NOTHING
    )
    SELECT xid FROM lost
$$;

-- Takes the lost changes off every node's status, and returns how many there were.
CREATE OR REPLACE FUNCTION lockstep.accept_lost_changes() RETURNS bigint
LANGUAGE sql AS $$
    WITH accepted AS (UPDATE lockstep.lost_change SET accepted_at = clock_timestamp() WHERE accepted_at IS NULL RETURNING 1)
    SELECT count(*) FROM accepted
$$;

-- Whether a replica of an earlier epoch has yet to arrive, and may remember what was lost.
CREATE OR REPLACE FUNCTION lockstep.awaiting_replicas(my_epoch uuid) RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT EXISTS (SELECT FROM lockstep.beat WHERE epoch <> my_epoch AND awaited)
       AND EXISTS (SELECT FROM lockstep.hold WHERE epoch = my_epoch AND lease_left > '0')
$$;

GRANT EXECUTE ON FUNCTION
    lockstep.commit_durably, lockstep.is_durable, lockstep.reported_durable, lockstep.write_beat, lockstep.survivors, lockstep.note_write,
    lockstep.has_write, lockstep.record_lost_changes, lockstep.accept_lost_changes, lockstep.awaiting_replicas
TO PUBLIC;
