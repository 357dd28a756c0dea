-- Witnesses: the fleet's one list of them, the process that holds each URL, and
-- the grace for which they may carry a replica that has lost Postgres.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 5);

ALTER TABLE lockstep.longest_lease ADD own_lease interval; -- the longest without a grace
UPDATE lockstep.longest_lease SET own_lease = lease;
ALTER TABLE lockstep.longest_lease ALTER own_lease SET NOT NULL;

ALTER TABLE lockstep.epoch
    ADD firm_hold  interval,                                       -- the part of hold that no floor shortens
    ADD arrivals   uuid[]      NOT NULL DEFAULT '{}',              -- the epochs that replicas have come from
    ADD arrived_at timestamptz NOT NULL DEFAULT clock_timestamp(); -- when the latest of those was first seen
UPDATE lockstep.epoch SET firm_hold = hold;
ALTER TABLE lockstep.epoch ALTER firm_hold SET NOT NULL;

ALTER TABLE lockstep.roster
    ADD own_lease interval,                  -- less than lease if the replica has a grace
    ADD stamp     bigint NOT NULL DEFAULT 0, -- the end of own_lease, except that it never goes back
    ADD list      text,                      -- its witnesses; NULL if its release knows of none
    ADD url       text,                      -- its own place in that list
    ADD term      bigint,                    -- set while it holds that URL
    ADD floor     bigint;                    -- it vouches for no stamp up to this, and has no such vouch running
UPDATE lockstep.roster SET own_lease = lease;
ALTER TABLE lockstep.roster ALTER own_lease SET NOT NULL;

CREATE TABLE lockstep.witness (
    url         text COLLATE "C" PRIMARY KEY,
    key         bytea       NOT NULL DEFAULT sha256(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())),
    holder      bigint,                     -- an instance; 0 if unknown, NULL if the last one left cleanly
    term        bigint      NOT NULL DEFAULT 0, -- when the holder took it; it only rises
    quiet_until timestamptz NOT NULL DEFAULT 'epoch' -- until then a former holder may be vouching
);

-- The keys sign vouches, so only a role that could already write the roster gets them.
DO $$
DECLARE
    node text;
BEGIN
    FOR node IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
        WHERE oid = 'lockstep.roster'::regclass AND privilege_type = 'UPDATE'
    LOOP
        EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON lockstep.witness TO %s', node);
    END LOOP;
END $$;
