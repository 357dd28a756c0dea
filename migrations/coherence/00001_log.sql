-- The invalidation log, the epoch that gives its transaction ids a meaning, and pruning.

-- +goose Up

-- A later migration that earlier binaries can safely ignore lists itself here,
-- which lets them keep starting during a rolling upgrade.
CREATE TABLE lockstep.compatible_migration (
    schema_name text   NOT NULL,
    version     bigint NOT NULL,
    PRIMARY KEY (schema_name, version)
);

CREATE TABLE lockstep.log (
    xid       xid8        NOT NULL DEFAULT pg_current_xact_id(),
    logged_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    tag       text        NOT NULL,
    trace     text        DEFAULT nullif(left(current_setting('lockstep.traceparent', true), 55), '')
);
CREATE INDEX log_xid ON lockstep.log (xid);
-- A database that publishes all its tables refuses to delete from one without this.
ALTER TABLE lockstep.log REPLICA IDENTITY FULL;

-- One row for each run of a replica. Unlogged, so a heartbeat waits for no disk;
-- whatever empties the table also ends the epoch.
CREATE UNLOGGED TABLE lockstep.roster (
    instance   bigint      PRIMARY KEY,
    epoch      uuid        NOT NULL,
    expires_at timestamptz NOT NULL,
    lease      interval    NOT NULL,
    departed   boolean     NOT NULL DEFAULT false,
    applied    pg_snapshot,
    retention  interval    NOT NULL,
    joined_at  timestamptz NOT NULL,
    id         text        NOT NULL,
    address    text        NOT NULL,
    version    text        NOT NULL,
    health     text        NOT NULL DEFAULT '{}'
) WITH (fillfactor = 50);

-- The longest lease in use. It outlives the roster, to tell a new epoch how long
-- a replica that it knows nothing of may go on serving from memory.
CREATE TABLE lockstep.longest_lease (
    only_row boolean  PRIMARY KEY DEFAULT true CHECK (only_row),
    lease    interval NOT NULL
);

-- Unlogged, so that a crash or a promotion loses the token.
CREATE UNLOGGED TABLE lockstep.epoch (
    only_row       boolean     PRIMARY KEY DEFAULT true CHECK (only_row),
    token          uuid        NOT NULL DEFAULT gen_random_uuid(),
    server_started timestamptz NOT NULL DEFAULT pg_postmaster_start_time(),
    storage        text        NOT NULL,
    is_first       boolean     NOT NULL DEFAULT false,
    began_at       timestamptz NOT NULL DEFAULT clock_timestamp(),
    hold           interval    NOT NULL, -- nothing is confirmed before began_at + hold
    watermark      pg_snapshot,          -- rows visible in it may have been pruned
    marked_at      timestamptz
);

-- Snapshots waiting to become old enough to be the watermark.
CREATE UNLOGGED TABLE lockstep.mark (
    epoch    uuid        NOT NULL,
    taken_at timestamptz NOT NULL,
    snapshot pg_snapshot NOT NULL
);

-- A file's path names its database, and changes when the table is truncated or restored.
CREATE FUNCTION lockstep.storage() RETURNS text
LANGUAGE sql STABLE
RETURN 'lockstep.log'::regclass::oid::text || ' ' || pg_relation_filepath('lockstep.log')
           || ' ' || pg_relation_filepath('lockstep.roster');

-- Empty after a crash, a promotion, a restart or a restore, until begin_epoch runs.
CREATE VIEW lockstep.current_epoch AS
SELECT token, is_first, began_at, hold, watermark, marked_at
FROM lockstep.epoch
WHERE only_row AND server_started = pg_postmaster_start_time() AND storage = lockstep.storage();

-- The first epoch begins here, so that no copy of the database can pass for it.
INSERT INTO lockstep.epoch (storage, is_first, hold) VALUES (lockstep.storage(), true, '0');

-- ON CONFLICT needs the primary key, which pg_restore builds after it has loaded
-- the data. A replica therefore cannot begin an epoch in the way of a restore.
-- +goose StatementBegin
CREATE FUNCTION lockstep.begin_epoch() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM lockstep.current_epoch) THEN
        RETURN;
    END IF;
    INSERT INTO lockstep.epoch AS e (storage, hold)
    VALUES (lockstep.storage(), coalesce((SELECT lease FROM lockstep.longest_lease), '0'))
    ON CONFLICT (only_row) DO UPDATE
    SET token = excluded.token, server_started = excluded.server_started, storage = excluded.storage,
        is_first = false, began_at = excluded.began_at, hold = excluded.hold, watermark = NULL, marked_at = NULL
    WHERE (e.server_started, e.storage) <> (excluded.server_started, excluded.storage);
END $$;
-- +goose StatementEnd

-- The rows that the calling statement sees and the snapshot did not. A restored
-- row may carry any id, so each must also belong to a transaction that has ended.
-- Postgres inlines this function; a SET clause would stop that.
-- +goose StatementBegin
CREATE FUNCTION lockstep.log_since(since pg_snapshot) RETURNS SETOF lockstep.log
LANGUAGE sql STABLE AS $$
    SELECT * FROM lockstep.log
    WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(pg_current_snapshot())
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
    UNION ALL
    SELECT * FROM lockstep.log
    WHERE pg_snapshot_xmin(since) < pg_snapshot_xmax(since) AND xid = ANY (ARRAY(SELECT pg_snapshot_xip(since)))
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
$$;
-- +goose StatementEnd

-- Deletes at most max_rows rows and returns how many. The watermark only moves
-- forward, and moves in the transaction that deletes, whatever retention each
-- caller passes.
-- +goose StatementBegin
CREATE FUNCTION lockstep.prune_log(retention interval, max_rows bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    e      lockstep.current_epoch;
    ripe   lockstep.mark;
    pruned bigint;
BEGIN
    SELECT * INTO e FROM lockstep.current_epoch FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN 0;
    END IF;

    IF e.marked_at IS NULL OR e.marked_at < clock_timestamp() - retention / 16 THEN
        UPDATE lockstep.epoch SET marked_at = clock_timestamp() WHERE only_row RETURNING marked_at INTO e.marked_at;
        INSERT INTO lockstep.mark VALUES (e.token, e.marked_at, pg_current_snapshot());
    END IF;

    SELECT * INTO ripe FROM lockstep.mark
    WHERE epoch = e.token AND taken_at <= clock_timestamp() - retention
    ORDER BY taken_at DESC LIMIT 1;
    IF FOUND THEN
        UPDATE lockstep.epoch SET watermark = ripe.snapshot WHERE only_row;
        e.watermark := ripe.snapshot;
    END IF;
    DELETE FROM lockstep.mark WHERE epoch <> e.token OR taken_at <= ripe.taken_at;

    -- A visible row from a transaction that has yet to begin came with a dump.
    DELETE FROM lockstep.log WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM lockstep.log
        WHERE xid < pg_snapshot_xmax(e.watermark) AND pg_visible_in_snapshot(xid, e.watermark)
        UNION ALL
        SELECT ctid FROM lockstep.log
        WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) AND xid <> pg_current_xact_id()
        LIMIT max_rows));
    GET DIAGNOSTICS pruned = ROW_COUNT;
    RETURN pruned;
END $$;
-- +goose StatementEnd
