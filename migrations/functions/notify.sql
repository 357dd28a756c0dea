-- Notifications, which wake the nodes.

-- A time over a second ahead can only stem from a step of the clock, and is ignored.
-- Postgres inlines this function.
CREATE OR REPLACE FUNCTION lockstep.hush_left(until bigint) RETURNS bigint
LANGUAGE sql
RETURN CASE WHEN until - date_part('epoch', clock_timestamp()) * 1e6 > 1e6 THEN 0
            ELSE greatest(until - date_part('epoch', clock_timestamp()) * 1e6, 0) END;

-- Silences writers for a term, in microseconds, unless another node has. The
-- caller passes the time that it last set, and if it gets a new one must ring
-- until then. Two callers may both succeed; the next renewal leaves one.
--
-- Anyone may call it, so that a node's role needs no new grant, but only a role
-- that can read the roster knows an instance.
CREATE OR REPLACE FUNCTION lockstep.hush(my_instance bigint, my_until bigint, term bigint, OUT until bigint, OUT remaining bigint)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    published bigint := (SELECT last_value FROM lockstep.hushed_until);
BEGIN
    until := 0;
    remaining := lockstep.hush_left(published);
    IF (remaining = 0 OR published = my_until) AND EXISTS (SELECT FROM lockstep.roster WHERE instance = my_instance) THEN
        PERFORM set_config('synchronous_commit', 'off', true);
        until := setval('lockstep.hushed_until', (date_part('epoch', clock_timestamp()) * 1e6)::bigint + term);
        remaining := term;
    END IF;
END $$;

GRANT EXECUTE ON FUNCTION
    lockstep.hush_left, lockstep.hush
TO PUBLIC;
