-- Leases and graces get columns of their own, as times left instead of deadlines.
-- Heartbeats become durable, and changes that a failover loses are recorded.

ALTER TABLE lockstep.longest_lease RENAME lease TO grace; -- zero if no replica has a grace
ALTER TABLE lockstep.longest_lease RENAME own_lease TO lease;
UPDATE lockstep.longest_lease SET grace = '0' WHERE grace <= lease;

-- The previous step found that none of these rows stands for a running lease.
DELETE FROM lockstep.roster WHERE true;
ALTER TABLE lockstep.roster
    DROP own_lease, DROP stamp, DROP floor, ALTER list SET NOT NULL,
    ADD grace      interval,          -- NULL until the replica has one
    ADD lease_left interval NOT NULL, -- at most this much is left; see count_down
    ADD grace_left interval NOT NULL, -- likewise, and the same as lease_left without a grace
    ADD floor      timestamptz,       -- a witness vouches for no expiry up to this, and has no such vouch running
    ADD durable    pg_snapshot;       -- every log row that this sees is durable

-- Stands for the replicas that the roster has lost, and may still have leases and graces.
CREATE UNLOGGED TABLE lockstep.hold (
    epoch      uuid        PRIMARY KEY,
    lease_left interval    NOT NULL,
    grace_left interval    NOT NULL,
    expires_at timestamptz NOT NULL -- the floor from which a witness counts as refusing them
);
INSERT INTO lockstep.hold
SELECT token, make_interval(secs => greatest(extract(epoch FROM began_at + firm_hold - clock_timestamp()), 0)),
       make_interval(secs => extract(epoch FROM began_at + hold - clock_timestamp())), arrived_at
FROM lockstep.epoch WHERE began_at + hold > clock_timestamp();
ALTER TABLE lockstep.epoch DROP hold, DROP firm_hold, DROP arrived_at;

ALTER TABLE lockstep.witness ADD quiet_left interval NOT NULL DEFAULT '0'; -- for this long a former holder may be vouching
UPDATE lockstep.witness SET quiet_left = make_interval(secs => extract(epoch FROM quiet_until - clock_timestamp()))
WHERE quiet_until > clock_timestamp();
ALTER TABLE lockstep.witness DROP quiet_until;

-- Each replica's latest durable heartbeat. Unlike the roster, it survives a crash or a failover.
CREATE TABLE lockstep.beat (
    instance bigint      PRIMARY KEY,
    epoch    uuid        NOT NULL,
    number   bigint      NOT NULL,
    sent_at  timestamptz NOT NULL,
    lease    interval    NOT NULL,
    grace    interval,
    awaited  boolean     NOT NULL DEFAULT true -- false once a new epoch has waited for this replica in vain
) WITH (fillfactor = 50);

-- The latest logged_at of any row that has been deleted from the log.
CREATE TABLE lockstep.pruned (
    only_row boolean     PRIMARY KEY DEFAULT true CHECK (only_row),
    until    timestamptz NOT NULL
);

-- Transactions that a replica had applied, and that a later history lacks.
CREATE TABLE lockstep.lost_change (
    xid         xid8        NOT NULL,
    logged_at   timestamptz NOT NULL,
    tags        text[]      NOT NULL, -- the first few
    noticed_at  timestamptz NOT NULL DEFAULT clock_timestamp(),
    accepted_at timestamptz,
    PRIMARY KEY (logged_at, xid)
);

-- A replica that may be serving something older than the snapshot. Without an
-- instance, it stands for the hold. Its times are in microseconds.
CREATE TYPE lockstep.leaseholder AS (
    epoch uuid, snapshot pg_snapshot, instance bigint, id text, expiry bigint, lease_left bigint, grace_left bigint
);
GRANT USAGE ON TYPE lockstep.leaseholder TO PUBLIC;

ALTER TABLE lockstep.mark RENAME TO watermark_candidate;
ALTER TABLE lockstep.epoch RENAME marked_at TO candidate_taken_at;
ALTER SEQUENCE lockstep.hushed_until RENAME TO coalescing_until;

-- Its rows mean nothing. Inserting one queues a trigger for the end of the transaction.
CREATE UNLOGGED TABLE lockstep.deferred_notification ();

-- Whoever could run a node still can.
DO $$
DECLARE
    node text;
BEGIN
    FOR node IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'lockstep.roster'::regclass AND privilege_type = 'UPDATE' AND grantee <> relowner
    LOOP
        EXECUTE 'GRANT SELECT, INSERT, UPDATE, DELETE ON lockstep.hold, lockstep.beat, lockstep.pruned, '
            || 'lockstep.lost_change, lockstep.deferred_notification TO ' || node;
    END LOOP;
END $$;
