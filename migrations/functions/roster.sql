-- What a replica calls to hold its lease. Each is one statement from the client's
-- side, so a replica that is paused holds no lock. Their lock timeout is below
-- Postgres's deadlock timeout, so that they give way to a restore.
--
-- No wait is ended by the database's clock, which may be stepped. The roster, the hold
-- and the witnesses store how much time is left at most, and nodes count that down by
-- their own monotonic clocks.

-- Whatever changes the list of witnesses, a URL's holder or the longest lease takes
-- this lock first, and locks rows of the roster last.
CREATE OR REPLACE FUNCTION lockstep.lock_fleet() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lockstep.commit_durably();
    INSERT INTO lockstep.longest_lease AS l (lease, grace) VALUES ('0', '0')
    ON CONFLICT (only_row) DO UPDATE SET lease = l.lease;
END $$;

-- Takes in what a replica knew of the epoch that it comes from, since this may be a
-- copy that is older than those leases and that list. The hold starts again at the
-- first such arrival: a copy's epoch may have begun while the original still served.
CREATE OR REPLACE FUNCTION lockstep.arrive(
    in_epoch uuid, old_epoch uuid, old_lease interval, old_grace interval, old_list text, old_terms bigint[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    longer boolean;
BEGIN
    UPDATE lockstep.longest_lease SET lease = greatest(lease, old_lease), grace = greatest(grace, old_grace)
    WHERE lease < old_lease OR grace < old_grace;
    longer := FOUND;
    UPDATE lockstep.epoch SET arrivals = arrivals || old_epoch WHERE old_epoch <> ALL (arrivals);
    IF FOUND OR longer THEN
        PERFORM lockstep.extend_hold(in_epoch, l.lease, l.grace) FROM lockstep.longest_lease l;
    END IF;

    IF lockstep.witness_list() = '' THEN
        INSERT INTO lockstep.witness (url, holder) SELECT string_to_table(old_list, ' '), 0;
    ELSIF old_list NOT IN ('', lockstep.witness_list()) THEN -- These witnesses cannot speak for those of the old list.
        UPDATE lockstep.witness SET quiet_left = greatest(quiet_left, (SELECT grace_left FROM lockstep.hold WHERE epoch = in_epoch))
        WHERE true;
    END IF;

    -- A URL whose latest takeover this history lacks has an unknown holder. Only the process of
    -- that term can take it again without a quiet, and no floor that it has here counts.
    WITH forgotten AS (
        UPDATE lockstep.witness w SET holder = 0, term = known.term - 1
        FROM unnest(string_to_array(old_list, ' '), old_terms) known(url, term)
        WHERE w.url = known.url AND w.term < known.term AND (w.holder, w.term) IS DISTINCT FROM (0, known.term - 1) RETURNING w.url)
    UPDATE lockstep.roster SET term = NULL, floor = NULL WHERE url IN (SELECT url FROM forgotten);
END $$;

-- Gives a replica a row with a lease and no grace, and returns the epoch. The replica
-- says which epoch it comes from, if any, and the longest lease, the longest grace,
-- the list of witnesses and their terms that were in use there.
CREATE OR REPLACE FUNCTION lockstep.enrol(
    my_instance bigint, my_id text, my_address text, my_version text, my_lease interval, my_retention interval,
    my_list text, my_url text, old_epoch uuid, old_lease interval, old_grace interval, old_list text, old_terms bigint[],
    is_starting boolean)
RETURNS text
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    e lockstep.current_epoch;
BEGIN
    PERFORM lockstep.lock_fleet();
    PERFORM lockstep.begin_epoch();
    SELECT * INTO STRICT e FROM lockstep.current_epoch;
    IF NOT e.is_first AND (SELECT lease = '0' FROM lockstep.longest_lease) THEN -- a copy made before any replica had run
        PERFORM lockstep.extend_hold(e.token, my_lease, NULL);
    END IF;
    UPDATE lockstep.longest_lease SET lease = greatest(lease, my_lease) WHERE only_row;

    IF old_epoch <> e.token THEN
        PERFORM lockstep.arrive(e.token, old_epoch, old_lease, old_grace, old_list, old_terms);
    ELSIF is_starting AND NOT EXISTS (
        SELECT FROM lockstep.roster WHERE epoch = e.token AND NOT departed AND expires_at > clock_timestamp()
    ) THEN
        -- The first process of a fleet. If replicas were running when this history began, and
        -- never came here, this may be a copy whose original they are still serving from.
        PERFORM lockstep.extend_hold(e.token, max(lease), max(grace)) FROM lockstep.beat WHERE epoch <> e.token;
    END IF;

    DELETE FROM lockstep.roster WHERE instance = my_instance AND epoch <> e.token;
    INSERT INTO lockstep.roster AS r
        (instance, epoch, expires_at, lease, lease_left, grace_left, retention, joined_at, id, address, version, list, url)
    VALUES (my_instance, e.token, clock_timestamp() + my_lease, my_lease, my_lease, my_lease, my_retention, clock_timestamp(),
            my_id, my_address, my_version, my_list, my_url)
    ON CONFLICT (instance) DO UPDATE SET lease_left = r.lease, grace_left = coalesce(r.grace, r.lease), applied = NULL, departed = false;
    RETURN e.token;
END $$;

-- The heartbeat. It renews a replica's row and writes its beat, brings its grace and its
-- URL into force when it can, and publishes its floor. It returns no row if the replica
-- has to enrol.
--
-- A database that lacks the replica's last durable beat has been rolled back together with
-- its memory, as by a virtual machine's snapshot. Nothing else shows that, so the epoch ends here.
--
-- keys, terms, held and quiet follow the order of the list, and are NULL unless the replica has
-- a grace. Times in a bigint are microseconds.
CREATE OR REPLACE FUNCTION lockstep.renew(
    my_instance bigint, my_epoch uuid, my_beat bigint, my_durable_beat bigint, my_cursor pg_snapshot, my_health text,
    my_grace interval, my_term bigint, my_quiet interval, my_floor timestamptz)
RETURNS TABLE (longest_lease interval, longest_grace interval, fleet_list text, obstacle text,
               expiry bigint, held_term bigint, heard bigint, keys bytea[], terms bigint[], held boolean[], quiet bigint[])
LANGUAGE plpgsql SET lock_timeout = '750ms' SET row_security = off AS $$
DECLARE
    me lockstep.roster;
BEGIN
    SELECT * INTO me FROM lockstep.roster
    WHERE instance = my_instance AND epoch = my_epoch AND epoch = (SELECT token FROM lockstep.current_epoch);
    IF NOT FOUND THEN
        RETURN;
    END IF;
    IF my_durable_beat > coalesce((SELECT number FROM lockstep.beat WHERE instance = my_instance), my_durable_beat) THEN
        DELETE FROM lockstep.epoch WHERE token = my_epoch;
        RETURN;
    END IF;
    IF lockstep.witness_list() <> me.list THEN
        obstacle := lockstep.change_list(me.list);
    END IF;
    IF me.list <> '' AND obstacle IS NULL THEN
        IF me.url IS NOT NULL AND me.term IS NULL THEN
            PERFORM lockstep.take_url(me, my_term, my_quiet);
        END IF;
        IF me.grace IS NULL THEN
            PERFORM lockstep.lock_fleet();
            IF lockstep.witness_list() = me.list THEN
                UPDATE lockstep.longest_lease SET grace = greatest(grace, my_grace) WHERE only_row;
                UPDATE lockstep.roster SET grace = my_grace WHERE instance = my_instance;
            END IF;
        END IF;
    END IF;

    -- An expiry and a floor never go back, although the clock may.
    UPDATE lockstep.roster
    SET expires_at = greatest(expires_at, clock_timestamp() + lease), lease_left = lease, grace_left = coalesce(grace, lease),
        applied = my_cursor, health = my_health, floor = CASE WHEN term = my_term THEN greatest(floor, my_floor) ELSE floor END
    WHERE instance = my_instance AND NOT departed RETURNING * INTO me;
    IF NOT FOUND OR NOT lockstep.write_beat(my_instance, my_epoch, my_beat) THEN
        RETURN;
    END IF;

    SELECT lease, grace, lockstep.witness_list(), lockstep.micros(me.expires_at), me.term, lockstep.micros(greatest(clock_timestamp(), me.floor))
    INTO longest_lease, longest_grace, fleet_list, expiry, held_term, heard FROM lockstep.longest_lease;
    IF me.grace IS NOT NULL THEN
        SELECT array_agg(w.key ORDER BY w.url), array_agg(w.term ORDER BY w.url), array_agg(coalesce(r.lease_left > '0', false) ORDER BY w.url),
               array_agg(lockstep.micros(w.quiet_left) ORDER BY w.url)
        INTO keys, terms, held, quiet
        FROM lockstep.witness w LEFT JOIN lockstep.roster r ON r.instance = w.holder AND r.epoch = my_epoch;
    END IF;
    RETURN NEXT;
END $$;

-- Reports that a replica has applied all that its cursor sees. A confirmation
-- also needs to learn that those rows are durable. Where that is not known yet, this
-- returns true to one replica, which then writes a beat and acknowledges again.
CREATE OR REPLACE FUNCTION lockstep.acknowledge(my_instance bigint, my_epoch uuid, my_cursor pg_snapshot, after_beat boolean)
RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    known boolean := after_beat OR lockstep.is_durable(pg_current_wal_insert_lsn()) OR lockstep.reported_durable(my_cursor);
BEGIN
    UPDATE lockstep.roster SET applied = my_cursor, durable = CASE WHEN known THEN my_cursor ELSE durable END
    WHERE instance = my_instance AND epoch = my_epoch;
    IF known THEN
        RETURN false;
    END IF;
    RETURN NOT EXISTS (SELECT FROM lockstep.roster WHERE instance < my_instance AND epoch = my_epoch AND lease_left > '0');
END $$;

-- Counts down the times left. It returns the versions of the rows that are running, as
-- their xmin. The caller passes those back with the time that it has measured since, and
-- a row that is still of such a version has that much less left.
CREATE OR REPLACE FUNCTION lockstep.count_down(my_epoch uuid, seen text, elapsed interval) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    versions xid[] := seen;
BEGIN
    IF NOT EXISTS (SELECT FROM lockstep.current_epoch WHERE token = my_epoch) THEN
        RETURN '{}'; -- Another history uses the same ids.
    END IF;
    UPDATE lockstep.roster SET lease_left = greatest(lease_left - elapsed, '0'), grace_left = greatest(grace_left - elapsed, '0')
    WHERE xmin = ANY (versions) AND instance IN (
        SELECT instance FROM lockstep.roster WHERE xmin = ANY (versions) AND epoch = my_epoch AND grace_left > '0' FOR UPDATE SKIP LOCKED);
    UPDATE lockstep.hold SET lease_left = greatest(lease_left - elapsed, '0'), grace_left = greatest(grace_left - elapsed, '0')
    WHERE xmin = ANY (versions) AND epoch IN (
        SELECT epoch FROM lockstep.hold WHERE xmin = ANY (versions) AND grace_left > '0' FOR UPDATE SKIP LOCKED);
    UPDATE lockstep.witness SET quiet_left = greatest(quiet_left - elapsed, '0')
    WHERE xmin = ANY (versions) AND url IN (
        SELECT url FROM lockstep.witness WHERE xmin = ANY (versions) AND quiet_left > '0' FOR UPDATE SKIP LOCKED);
    RETURN ARRAY(
        SELECT xmin FROM lockstep.roster WHERE epoch = my_epoch AND grace_left > '0'
        UNION ALL SELECT xmin FROM lockstep.hold WHERE grace_left > '0'
        UNION ALL SELECT xmin FROM lockstep.witness WHERE quiet_left > '0');
END $$;

-- For a replica that has stopped answering from memory, and vouching, or is dead. It waits for no
-- standby: if this is lost, writers wait longer and no more.
CREATE OR REPLACE FUNCTION lockstep.depart(my_instance bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'local', true);
    UPDATE lockstep.witness SET holder = NULL WHERE holder = my_instance;
    UPDATE lockstep.roster SET departed = true, expires_at = clock_timestamp(), lease_left = '0', grace_left = '0', term = NULL
    WHERE instance = my_instance AND NOT departed;
    DELETE FROM lockstep.beat WHERE instance = my_instance;
END $$;

-- Once the hold is over, forgets replicas that have been gone for their retention, and
-- lets the longest lease and grace fall to those in use. It returns the longest retention.
CREATE OR REPLACE FUNCTION lockstep.tidy_roster() RETURNS interval
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    here uuid := (SELECT token FROM lockstep.current_epoch);
BEGIN
    IF here IS NOT NULL AND NOT EXISTS (SELECT FROM lockstep.hold WHERE epoch = here AND grace_left > '0') THEN
        DELETE FROM lockstep.roster WHERE instance IN (
            SELECT instance FROM lockstep.roster
            WHERE epoch <> here OR grace_left = '0' AND expires_at + retention < clock_timestamp()
            FOR UPDATE SKIP LOCKED);
        -- The beat of a replica that never arrived stays for a week, for enrol.
        DELETE FROM lockstep.beat WHERE instance IN (
            SELECT instance FROM lockstep.beat
            WHERE CASE epoch WHEN here THEN instance NOT IN (SELECT instance FROM lockstep.roster)
                             ELSE sent_at < clock_timestamp() - interval '7 days' END
            FOR UPDATE SKIP LOCKED);
        UPDATE lockstep.beat SET awaited = false, xid = CASE WHEN xmin = xid::xid THEN pg_current_xact_id() END
        WHERE instance IN (SELECT instance FROM lockstep.beat WHERE epoch <> here AND awaited FOR UPDATE SKIP LOCKED);
        DELETE FROM lockstep.lost_change WHERE accepted_at < clock_timestamp() - interval '7 days';

        -- A replica that is enrolling holds this lock, so the roster and the hold are read again under it.
        PERFORM FROM lockstep.longest_lease
        WHERE lease > (SELECT max(r.lease) FROM lockstep.roster r) OR grace > (SELECT max(coalesce(r.grace, '0')) FROM lockstep.roster r)
        FOR UPDATE SKIP LOCKED;
        IF FOUND AND NOT EXISTS (SELECT FROM lockstep.hold WHERE grace_left > '0') THEN
            UPDATE lockstep.longest_lease l SET (lease, grace) = (
                SELECT least(max(r.lease), l.lease), least(max(coalesce(r.grace, '0')), l.grace) FROM lockstep.roster r)
            WHERE only_row;
        END IF;
    END IF;
    RETURN (SELECT max(retention) FROM lockstep.roster);
END $$;

-- Deleting a replica's row does not end its lease, so confirmations wait that out, and
-- its grace too, whatever the witnesses say.
CREATE OR REPLACE FUNCTION lockstep.hold_for_deleted_replica() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM lockstep.extend_hold(token, OLD.grace_left, NULL) FROM lockstep.epoch WHERE token = OLD.epoch;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER hold_for_deleted_replica AFTER DELETE ON lockstep.roster
    FOR EACH ROW WHEN (OLD.grace_left > '0') EXECUTE FUNCTION lockstep.hold_for_deleted_replica();
ALTER TABLE lockstep.roster ENABLE ALWAYS TRIGGER hold_for_deleted_replica;

GRANT EXECUTE ON FUNCTION
    lockstep.lock_fleet, lockstep.arrive, lockstep.enrol, lockstep.renew, lockstep.acknowledge, lockstep.count_down,
    lockstep.depart, lockstep.tidy_roster
TO PUBLIC;
