INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 6);

-- A replica that may be serving something older than point. Without an instance,
-- it stands for all those that the roster has lost.
CREATE TYPE lockstep.debt AS (
    epoch uuid, point pg_snapshot, instance bigint, id text, stamp bigint,
    lease_left bigint, grace_left bigint -- microseconds from when the point was taken
);

GRANT USAGE ON TYPE lockstep.debt TO PUBLIC;
