-- Replicas that have stopped renewing their leases, and that confirmations still wait for.

-- The leaseholders that may be answering from memory.
CREATE OR REPLACE FUNCTION lockstep.serving() RETURNS SETOF lockstep.leaseholder
LANGUAGE sql STABLE AS $$
    SELECT h.* FROM lockstep.current_epoch e, lockstep.leaseholders(e) h WHERE h.lease_left > 0 OR NOT lockstep.refused(h.epoch, h.expiry)
$$;

-- Those that confirmations must wait a whole grace for: their leases have ended, and no majority
-- of the witnesses is in a state to refuse them. The hold goes by the names of the replicas that
-- have not come from the epoch before.
CREATE OR REPLACE FUNCTION lockstep.holding_up() RETURNS TABLE (replica text, last_seen timestamptz, seconds_left bigint)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(s.id, b.id, 'replicas that the roster has lost'), b.sent_at, ceil(s.grace_left / 1e6)::bigint
    FROM lockstep.serving() s LEFT JOIN lockstep.beat b ON coalesce(b.instance = s.instance, b.epoch <> s.epoch AND b.awaited)
    WHERE s.lease_left = 0 AND (
        SELECT 2 * count(r.instance) <= count(*) FROM lockstep.witness w
        LEFT JOIN lockstep.roster r ON r.instance = w.holder AND r.epoch = s.epoch AND r.lease_left > '0' AND w.quiet_left = '0')
    ORDER BY 1, 2
$$;

-- Takes the caller's word that every process without a lease is dead, and returns those that were
-- holding up confirmations. It does for each what a successor with a proof does, so vouches that
-- they gave are still waited out. A process that lives all the same may serve stale data.
CREATE OR REPLACE FUNCTION lockstep.declare_dead() RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    here uuid := (SELECT token FROM lockstep.current_epoch);
    dead text[];
BEGIN
    PERFORM lockstep.lock_fleet();
    dead := ARRAY(SELECT replica FROM lockstep.holding_up());
    IF dead = '{}' THEN -- The witnesses can tell, so nobody's word is needed.
        RETURN dead;
    END IF;
    UPDATE lockstep.witness SET quiet_left = '0' WHERE true;
    UPDATE lockstep.hold SET grace_left = lease_left WHERE true;
    PERFORM lockstep.depart(instance) FROM (
        SELECT instance FROM lockstep.roster WHERE epoch = here AND lease_left = '0' AND grace_left > '0' FOR UPDATE) silent;
    -- Their beats would have the next start of the fleet wait for them again.
    DELETE FROM lockstep.beat WHERE epoch <> here AND NOT EXISTS (SELECT FROM lockstep.hold WHERE lease_left > '0');
    PERFORM lockstep.commit_durably();
    RETURN dead;
END $$;

GRANT EXECUTE ON FUNCTION lockstep.serving, lockstep.holding_up, lockstep.declare_dead TO PUBLIC;
