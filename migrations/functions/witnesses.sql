-- The fleet's one list of witnesses, and the process that holds each URL.
-- fanout/internal/witness has the rules that the processes follow.

CREATE OR REPLACE FUNCTION lockstep.witness_list() RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT coalesce(string_agg(url, ' ' ORDER BY url), '') FROM lockstep.witness);
END $$;

-- Says why the fleet cannot change to a list yet, or returns NULL. A grace
-- without a majority of witnesses would only make writers wait.
CREATE OR REPLACE FUNCTION lockstep.list_obstacle(wanted text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    e       lockstep.current_epoch := (SELECT c FROM lockstep.current_epoch c);
    listed  int := cardinality(string_to_array(wanted, ' '));
    graced  text;
    present int;
BEGIN
    SELECT min(id) FILTER (WHERE grace IS NOT NULL), count(DISTINCT url) FILTER (WHERE list = wanted)
    INTO graced, present
    FROM lockstep.roster WHERE epoch = e.token AND grace_left > '0';
    RETURN CASE
        WHEN graced IS NOT NULL THEN
            format('replica %s has a grace under the fleet''s list of witnesses, which is %s', graced, lockstep.witness_list())
        WHEN EXISTS (SELECT FROM lockstep.leaseholders(e) h, lockstep.wait_for(h, e) w WHERE h.instance IS NULL AND w.wait > 0) THEN
            'a lease or a grace that the roster has lost may still be running'
        WHEN listed > 0 AND 2 * present <= listed THEN format('only %s of the %s witnesses are running with this list', present, listed)
    END;
END $$;

-- Ends every grace and forgets the witnesses, without asking whether that is safe.
CREATE OR REPLACE FUNCTION lockstep.forget_witnesses() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lockstep.lock_fleet();
    UPDATE lockstep.longest_lease SET grace = '0' WHERE only_row;
    UPDATE lockstep.hold SET grace_left = lease_left WHERE true;
    DELETE FROM lockstep.witness WHERE true;
    UPDATE lockstep.roster SET grace = NULL, grace_left = lease_left, term = NULL, floor = NULL WHERE grace IS NOT NULL;
    UPDATE lockstep.beat SET grace = NULL WHERE grace IS NOT NULL;
END $$;

-- Makes wanted the fleet's list, or says why not.
CREATE OR REPLACE FUNCTION lockstep.change_list(wanted text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    obstacle text := lockstep.list_obstacle(wanted); -- first without a lock, since this is tried at every heartbeat
BEGIN
    IF obstacle IS NOT NULL THEN
        RETURN obstacle;
    END IF;
    PERFORM lockstep.lock_fleet();
    IF lockstep.witness_list() = wanted THEN
        RETURN NULL;
    END IF;
    PERFORM FROM lockstep.roster WHERE grace IS NOT NULL FOR UPDATE; -- or a heartbeat could renew a grace meanwhile
    obstacle := lockstep.list_obstacle(wanted);
    IF obstacle IS NULL THEN
        PERFORM lockstep.forget_witnesses();
        INSERT INTO lockstep.witness (url) SELECT string_to_table(wanted, ' ');
    END IF;
    RETURN obstacle;
END $$;

-- Makes a replica the holder of its URL, for a new term. The process that it replaces
-- may live on, and vouch until its own grace ends, so the URL is quiet for that long and
-- a lease: its floors do not count. A replica that has held the URL before passes that
-- term and what was left of its quiet, since a new epoch may have lost both.
CREATE OR REPLACE FUNCTION lockstep.take_url(me lockstep.roster, my_term bigint, my_quiet interval) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    e        lockstep.current_epoch := (SELECT c FROM lockstep.current_epoch c);
    w        lockstep.witness       := (SELECT x FROM lockstep.witness x WHERE url = me.url);
    vouching interval; -- what is left of the grace of the holder so far
BEGIN
    -- A process that was replaced leaves its successor alone while the successor may have a lease.
    IF w.holder <> me.instance AND my_term <= w.term AND EXISTS (
        SELECT FROM lockstep.leaseholders(e) h WHERE coalesce(h.instance, w.holder) = w.holder AND h.lease_left > 0
    ) THEN
        RETURN;
    END IF;
    PERFORM lockstep.lock_fleet();
    SELECT * INTO w FROM lockstep.witness WHERE url = me.url AND lockstep.witness_list() = me.list FOR UPDATE;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    IF w.holder IS DISTINCT FROM me.instance THEN
        UPDATE lockstep.roster SET term = NULL WHERE instance = w.holder AND epoch = e.token RETURNING grace_left INTO vouching;
        -- Even with a row here, the holder may have only enrolled, and still be vouching in the epoch before.
        IF w.holder IS NOT NULL AND NOT coalesce(my_term > w.term, false) THEN
            vouching := greatest(vouching, (SELECT grace_left FROM lockstep.hold WHERE epoch = e.token));
        END IF;
        -- If that grace has ended, the new holder itself waits out the last vouch.
        UPDATE lockstep.witness
        SET holder = me.instance, term = greatest(lockstep.micros(clock_timestamp()), term + 1, my_term + 1),
            quiet_left = greatest(quiet_left, my_quiet, nullif(vouching, '0') + (SELECT lease FROM lockstep.longest_lease))
        WHERE url = me.url RETURNING * INTO w;
    END IF;
    UPDATE lockstep.roster
    SET term = w.term, floor = (SELECT max(floor) FROM lockstep.roster WHERE url = me.url AND epoch = e.token)
    WHERE instance = me.instance;
END $$;

GRANT EXECUTE ON FUNCTION
    lockstep.witness_list, lockstep.list_obstacle, lockstep.forget_witnesses, lockstep.change_list, lockstep.take_url
TO PUBLIC;
