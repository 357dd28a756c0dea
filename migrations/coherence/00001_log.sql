-- The invalidation log, the epoch that gives its transaction ids a meaning, and pruning.

-- Released binaries read this table before they refuse a newer schema.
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

-- One row for each run of a replica. Unlogged, so acknowledging waits for no disk;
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

-- functions/epoch.sql fills in the storage.
INSERT INTO lockstep.epoch (storage, is_first, hold) VALUES ('', true, '0');
