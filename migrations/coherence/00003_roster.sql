-- What a replica calls to hold its lease. Each is one statement from the client's
-- side, so a replica that is paused holds no lock. Their lock timeout is below
-- Postgres's deadlock timeout, so that they give way to a restore.

-- +goose Up

-- Enrols a replica, which counts as a heartbeat. A replica that comes from
-- another epoch brings the longest lease it knew of there, because a restored
-- copy may be older than that lease.
-- +goose StatementBegin
CREATE FUNCTION lockstep.join_roster(
    my_instance bigint, my_id text, my_address text, my_version text, my_lease interval, my_retention interval,
    old_epoch uuid, old_longest interval, OUT joined text, OUT longest interval)
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    e      lockstep.current_epoch;
    needed interval := '0';
BEGIN
    PERFORM lockstep.begin_epoch();
    SELECT * INTO STRICT e FROM lockstep.current_epoch;
    IF old_epoch <> e.token THEN
        needed := old_longest;
    END IF;
    IF NOT e.is_first AND e.hold = '0' THEN -- a copy made before any replica had run
        needed := greatest(needed, my_lease);
    END IF;

    IF current_setting('synchronous_commit') = 'off' THEN
        SET LOCAL synchronous_commit = on;
    END IF;
    INSERT INTO lockstep.longest_lease AS l (lease) VALUES (greatest(my_lease, needed))
    ON CONFLICT (only_row) DO UPDATE SET lease = greatest(l.lease, excluded.lease)
    RETURNING lease INTO longest;
    UPDATE lockstep.epoch SET hold = needed WHERE hold < needed;

    INSERT INTO lockstep.roster AS r (instance, epoch, expires_at, lease, retention, joined_at, id, address, version)
    VALUES (my_instance, e.token, clock_timestamp() + my_lease, my_lease, my_retention, clock_timestamp(),
            my_id, my_address, my_version)
    ON CONFLICT (instance) DO UPDATE SET epoch = excluded.epoch, expires_at = excluded.expires_at, applied = NULL;
    joined := e.token;
END $$;
-- +goose StatementEnd

-- Returns the longest lease in use, or NULL if the replica has to join again.
-- +goose StatementBegin
CREATE FUNCTION lockstep.heartbeat(my_instance bigint, my_epoch uuid, my_cursor pg_snapshot, my_health text)
RETURNS interval
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
BEGIN
    UPDATE lockstep.roster SET expires_at = clock_timestamp() + lease, applied = my_cursor, health = my_health
    WHERE instance = my_instance AND epoch = my_epoch AND epoch = (SELECT token FROM lockstep.current_epoch);
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    RETURN (SELECT lease FROM lockstep.longest_lease);
END $$;
-- +goose StatementEnd

-- Forgets replicas that have been gone for their retention, lets the longest
-- lease fall once nobody can hold it, and returns the longest retention in use.
-- +goose StatementBegin
CREATE FUNCTION lockstep.tidy_roster() RETURNS interval
LANGUAGE plpgsql SET lock_timeout = '750ms' AS $$
DECLARE
    e lockstep.current_epoch;
BEGIN
    SELECT * INTO e FROM lockstep.current_epoch;
    IF e.began_at + e.hold < clock_timestamp() THEN
        DELETE FROM lockstep.roster WHERE instance IN (
            SELECT instance FROM lockstep.roster
            WHERE epoch <> e.token OR expires_at + retention < clock_timestamp()
            FOR UPDATE SKIP LOCKED);
        -- A replica that is joining holds this lock, so the roster is read again under it.
        PERFORM FROM lockstep.longest_lease WHERE lease > (SELECT max(lease) FROM lockstep.roster)
        FOR UPDATE SKIP LOCKED;
        IF FOUND THEN
            UPDATE lockstep.longest_lease SET lease = coalesce((SELECT max(lease) FROM lockstep.roster), lease)
            WHERE only_row;
        END IF;
    END IF;
    RETURN (SELECT max(retention) FROM lockstep.roster);
END $$;
-- +goose StatementEnd

-- Deleting a replica's row does not end its lease, so confirmations wait it out.
-- +goose StatementBegin
CREATE FUNCTION lockstep.outwait_deleted_replica() RETURNS trigger
LANGUAGE plpgsql AS $$
BEGIN
    UPDATE lockstep.epoch SET hold = greatest(hold, make_interval(secs => extract(epoch FROM OLD.expires_at - began_at)))
    WHERE token = OLD.epoch;
    RETURN NULL;
END $$;
-- +goose StatementEnd

CREATE TRIGGER outwait AFTER DELETE ON lockstep.roster
FOR EACH ROW WHEN (NOT OLD.departed AND OLD.expires_at > clock_timestamp())
EXECUTE FUNCTION lockstep.outwait_deleted_replica();
