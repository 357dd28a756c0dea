-- What a replica calls to hold its lease.

-- Takes the one lock, for a change that must survive a crash.
CREATE OR REPLACE FUNCTION lockstep.lock_fleet() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    INSERT INTO lockstep.longest_lease AS l (lease, own_lease) VALUES ('0', '0')
    ON CONFLICT (only_row) DO UPDATE SET lease = l.lease;
END $$;

-- Takes in what a replica knew of the epoch that it comes from, since this may be
-- a copy that is older than those leases and that list. The hold runs from the
-- first such arrival: a copy's epoch may have begun while the other still served.
CREATE OR REPLACE FUNCTION lockstep.arrive(old_epoch uuid, old_longest interval, old_own interval, old_list text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    arrived timestamptz;
BEGIN
    UPDATE lockstep.longest_lease SET lease = greatest(lease, old_longest), own_lease = greatest(own_lease, old_own) WHERE only_row;
    UPDATE lockstep.epoch SET arrivals = arrivals || old_epoch, arrived_at = greatest(arrived_at, clock_timestamp())
    WHERE old_epoch <> ALL (arrivals);
    UPDATE lockstep.epoch
    SET hold      = greatest(hold, lockstep.span(began_at, arrived_at) + (SELECT lease FROM lockstep.longest_lease)),
        firm_hold = greatest(firm_hold, lockstep.span(began_at, arrived_at) + (SELECT own_lease FROM lockstep.longest_lease))
    WHERE only_row RETURNING arrived_at INTO arrived;

    IF lockstep.witness_list() = '' THEN
        INSERT INTO lockstep.witness (url, holder) SELECT string_to_table(old_list, ' '), 0;
    ELSIF old_list NOT IN ('', lockstep.witness_list()) THEN -- These witnesses cannot speak for those.
        UPDATE lockstep.witness SET quiet_until = greatest(quiet_until, arrived + old_longest) WHERE true;
    END IF;
END $$;

-- Gives a replica a row with a lease and no grace, and returns the epoch.
CREATE OR REPLACE FUNCTION lockstep.enrol(
    my_instance bigint, my_id text, my_address text, my_version text, my_lease interval, my_retention interval,
    my_list text, my_url text, old_epoch uuid, old_longest interval, old_own interval, old_list text) RETURNS text
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    e lockstep.current_epoch;
BEGIN
    PERFORM lockstep.lock_fleet();
    PERFORM lockstep.begin_epoch();
    SELECT * INTO STRICT e FROM lockstep.current_epoch;
    UPDATE lockstep.longest_lease SET lease = greatest(lease, my_lease), own_lease = greatest(own_lease, my_lease) WHERE only_row;
    IF NOT e.is_first AND e.hold = '0' THEN -- a copy made before any replica had run
        UPDATE lockstep.epoch SET hold = my_lease, firm_hold = my_lease WHERE only_row;
    END IF;
    IF old_epoch <> e.token THEN
        PERFORM lockstep.arrive(old_epoch, old_longest, old_own, old_list);
    END IF;

    DELETE FROM lockstep.roster WHERE instance = my_instance AND epoch <> e.token;
    INSERT INTO lockstep.roster (instance, epoch, expires_at, lease, own_lease, retention, joined_at, id, address, version, list, url)
    VALUES (my_instance, e.token, clock_timestamp() + my_lease, my_lease, my_lease, my_retention, clock_timestamp(),
            my_id, my_address, my_version, my_list, my_url)
    ON CONFLICT (instance) DO UPDATE SET expires_at = clock_timestamp() + roster.lease, applied = NULL;
    RETURN e.token;
END $$;

-- A heartbeat, which also brings the replica's grace and URL into force when it
-- can, and publishes its floor. It returns no row if the replica has to enrol.
--
-- keys and quiet follow the order of the list, and are NULL unless the replica has
-- a grace. A quiet of -1 stands for a witness without a lease.
CREATE OR REPLACE FUNCTION lockstep.renew(
    my_instance bigint, my_epoch uuid, my_cursor pg_snapshot, my_health text,
    my_grace interval, my_term bigint, my_quiet interval, my_floor bigint)
RETURNS TABLE (longest interval, longest_own interval, fleet_list text, obstacle text,
               new_stamp bigint, held_term bigint, heard bigint, keys bytea[], quiet bigint[])
LANGUAGE plpgsql SET lock_timeout = '750ms' SET row_security = off AS $$
DECLARE
    me lockstep.roster;
BEGIN
    SELECT * INTO me FROM lockstep.roster
    WHERE instance = my_instance AND epoch = my_epoch AND epoch = (SELECT token FROM lockstep.current_epoch);
    IF NOT FOUND THEN
        RETURN;
    END IF;
    IF lockstep.witness_list() <> me.list THEN
        obstacle := lockstep.change_list(me.list);
    END IF;
    IF me.list <> '' AND obstacle IS NULL THEN
        IF me.url IS NOT NULL AND me.term IS NULL THEN
            PERFORM lockstep.claim_url(me, my_term, my_quiet);
        END IF;
        IF me.lease < my_grace THEN
            PERFORM lockstep.lock_fleet();
            IF lockstep.witness_list() = me.list THEN
                UPDATE lockstep.longest_lease SET lease = greatest(lease, my_grace) WHERE only_row;
                UPDATE lockstep.roster SET lease = my_grace WHERE instance = my_instance;
            END IF;
        END IF;
    END IF;

    UPDATE lockstep.roster
    SET expires_at = clock_timestamp() + lease, stamp = greatest(stamp, lockstep.micros(clock_timestamp() + own_lease)),
        applied = my_cursor, health = my_health, floor = CASE WHEN term = my_term THEN greatest(floor, my_floor) ELSE floor END
    WHERE instance = my_instance RETURNING * INTO me;
    IF NOT FOUND THEN
        RETURN;
    END IF;

    SELECT lease, own_lease, lockstep.witness_list(), me.stamp, me.term, greatest(lockstep.micros(clock_timestamp()), me.floor)
    INTO longest, longest_own, fleet_list, new_stamp, held_term, heard FROM lockstep.longest_lease;
    IF me.lease > me.own_lease THEN
        SELECT array_agg(w.key ORDER BY w.url),
               array_agg(CASE WHEN r.expires_at - r.lease + r.own_lease > clock_timestamp()
                              THEN greatest(lockstep.micros(w.quiet_until - clock_timestamp()), 0) ELSE -1 END ORDER BY w.url)
        INTO keys, quiet
        FROM lockstep.witness w LEFT JOIN lockstep.roster r ON r.instance = w.holder AND r.epoch = my_epoch;
    END IF;
    RETURN NEXT;
END $$;

-- For a replica that has stopped answering from memory, and vouching.
CREATE OR REPLACE FUNCTION lockstep.depart(my_instance bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE lockstep.witness SET holder = NULL WHERE holder = my_instance;
    UPDATE lockstep.roster SET departed = true, expires_at = clock_timestamp(), term = NULL WHERE instance = my_instance;
END $$;

-- A witness's row outlives its grace by a lease, as its last vouch may.
CREATE OR REPLACE FUNCTION lockstep.tidy_roster() RETURNS interval
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    e       lockstep.current_epoch := (SELECT c FROM lockstep.current_epoch c);
    longest lockstep.longest_lease := (SELECT l FROM lockstep.longest_lease l);
BEGIN
    IF e.began_at + e.hold < clock_timestamp() THEN
        DELETE FROM lockstep.roster WHERE instance IN (
            SELECT instance FROM lockstep.roster
            WHERE epoch <> e.token
               OR expires_at + greatest(retention, CASE WHEN lease > own_lease THEN longest.own_lease END) < clock_timestamp()
            FOR UPDATE SKIP LOCKED);
        -- A replica that is joining holds this lock, so the roster is read again under it.
        PERFORM FROM lockstep.longest_lease
        WHERE lease > (SELECT max(lease) FROM lockstep.roster) OR own_lease > (SELECT max(own_lease) FROM lockstep.roster)
        FOR UPDATE SKIP LOCKED;
        IF FOUND AND EXISTS (SELECT FROM lockstep.current_epoch WHERE began_at + hold < clock_timestamp()) THEN
            UPDATE lockstep.longest_lease l SET (lease, own_lease) = (
                SELECT coalesce(max(r.lease), l.lease), coalesce(max(r.own_lease), l.own_lease) FROM lockstep.roster r)
            WHERE only_row;
        END IF;
    END IF;
    RETURN (SELECT max(retention) FROM lockstep.roster);
END $$;

-- Deleting a replica's row does not end its lease, so confirmations wait it out.
CREATE OR REPLACE FUNCTION lockstep.outwait_deleted_replica() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE lockstep.epoch
    SET hold = greatest(hold, lockstep.span(began_at, OLD.expires_at)), firm_hold = greatest(firm_hold, lockstep.span(began_at, OLD.expires_at))
    WHERE token = OLD.epoch;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER outwait AFTER DELETE ON lockstep.roster
FOR EACH ROW WHEN (NOT OLD.departed AND OLD.expires_at > clock_timestamp())
EXECUTE FUNCTION lockstep.outwait_deleted_replica();

GRANT EXECUTE ON FUNCTION
    lockstep.lock_fleet, lockstep.arrive, lockstep.enrol, lockstep.renew, lockstep.depart, lockstep.tidy_roster
TO PUBLIC;
