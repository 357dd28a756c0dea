-- Notifications, which wake the nodes to read the log. Only latency depends on them.
--
-- A transaction that sends NOTIFY holds one lock of the whole cluster until its commit
-- is durable, so such commits go one at a time. While writers overlap, a node therefore
-- coalesces their notifications: it tells them to send none, and sends them itself.
-- The sequence coalescing_until says until when, in microseconds since 1970. A sequence
-- is seen at once under any isolation level, and locks nothing.

-- A time over a second ahead can only stem from a step of the clock, and is ignored.
-- Postgres inlines this function.
CREATE OR REPLACE FUNCTION lockstep.coalescing_left(until bigint) RETURNS bigint
LANGUAGE sql
RETURN CASE WHEN until - date_part('epoch', clock_timestamp()) * 1e6 > 1e6 THEN 0
            ELSE greatest(until - date_part('epoch', clock_timestamp()) * 1e6, 0) END;

-- Starts a period of coalescing, in microseconds, unless another node has. The caller
-- passes the time that it last set, and if it gets a new one must notify until then.
-- Two callers may both succeed; the next renewal leaves one.
--
-- It runs with its owner's rights, so that a node needs none on the sequence. Only a
-- role that can read the roster knows an instance.
CREATE OR REPLACE FUNCTION lockstep.start_coalescing(my_instance bigint, my_until bigint, period bigint, OUT until bigint, OUT remaining bigint)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    published bigint := (SELECT last_value FROM lockstep.coalescing_until);
BEGIN
    until := 0;
    remaining := lockstep.coalescing_left(published);
    IF (remaining = 0 OR published = my_until) AND EXISTS (SELECT FROM lockstep.roster WHERE instance = my_instance) THEN
        PERFORM set_config('synchronous_commit', 'off', true);
        until := setval('lockstep.coalescing_until', (date_part('epoch', clock_timestamp()) * 1e6)::bigint + period);
        remaining := period;
    END IF;
END $$;

-- Postgres refuses to prepare a transaction that has sent NOTIFY. So on a server that
-- allows two-phase commit, a writer notifies only when it is seen to end otherwise.
-- Nodes find a prepared transaction's rows at their next heartbeat or confirmation.
--
-- SET CONSTRAINTS fires the trigger early, when the transaction's end is not known yet. It
-- then runs in that statement, or below another function.
CREATE OR REPLACE FUNCTION lockstep.notify_at_commit() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    call_stack text;
BEGIN
    GET DIAGNOSTICS call_stack = PG_CONTEXT;
    IF strpos(call_stack, E'\n') = 0 AND current_query() !~* '\mprepare\M.*\mtransaction\M|\mconstraints\M' THEN
        NOTIFY lockstep;
    END IF;
    RETURN NULL;
END $$;

DROP TRIGGER IF EXISTS notify_at_commit ON lockstep.deferred_notification;
CREATE CONSTRAINT TRIGGER notify_at_commit AFTER INSERT ON lockstep.deferred_notification
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION lockstep.notify_at_commit();

GRANT EXECUTE ON FUNCTION lockstep.coalescing_left, lockstep.start_coalescing TO PUBLIC;
