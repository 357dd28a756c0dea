-- The invalidation log: writing, reading and pruning.

-- The row is logged before the look at the sequence. So a silent transaction
-- has its id before the hush ends, which is how the ringer knows to wait for it.
CREATE OR REPLACE FUNCTION lockstep.invalidate(VARIADIC tags text[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF cardinality(tags) > 10000 THEN
        tags := '{*}';
    END IF;
    INSERT INTO lockstep.log (tag)
    SELECT CASE WHEN octet_length(tag) > 1024 THEN '*' ELSE tag END FROM unnest(tags) tag WHERE tag <> '';
    IF FOUND AND (SELECT lockstep.hush_left(last_value) FROM lockstep.hushed_until) = 0 THEN
        NOTIFY lockstep;
    END IF;
END $$;

-- The rows that the calling statement sees and the snapshot did not. A restored
-- row may carry any id, so each must also belong to a transaction that has ended.
-- Postgres inlines this function; a SET clause would stop that.
CREATE OR REPLACE FUNCTION lockstep.log_since(since pg_snapshot) RETURNS SETOF lockstep.log
LANGUAGE sql STABLE AS $$
    SELECT * FROM lockstep.log
    WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(pg_current_snapshot())
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
    UNION ALL
    SELECT * FROM lockstep.log
    WHERE pg_snapshot_xmin(since) < pg_snapshot_xmax(since) AND xid = ANY (ARRAY(SELECT pg_snapshot_xip(since)))
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
$$;

-- Deletes at most max_rows rows and returns how many. The watermark only moves
-- forward, and moves in the transaction that deletes, whatever retention each
-- caller passes.
CREATE OR REPLACE FUNCTION lockstep.prune_log(retention interval, max_rows bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    e      lockstep.current_epoch;
    ripe   lockstep.mark;
    pruned bigint;
BEGIN
    SELECT * INTO e FROM lockstep.current_epoch FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN 0;
    END IF;

    IF e.marked_at IS NULL OR e.marked_at < clock_timestamp() - retention / 16 THEN
        UPDATE lockstep.epoch SET marked_at = clock_timestamp() WHERE only_row RETURNING marked_at INTO e.marked_at;
        INSERT INTO lockstep.mark VALUES (e.token, e.marked_at, pg_current_snapshot());
    END IF;

    SELECT * INTO ripe FROM lockstep.mark
    WHERE epoch = e.token AND taken_at <= clock_timestamp() - retention
    ORDER BY taken_at DESC LIMIT 1;
    IF FOUND THEN
        UPDATE lockstep.epoch SET watermark = ripe.snapshot WHERE only_row;
        e.watermark := ripe.snapshot;
    END IF;
    DELETE FROM lockstep.mark WHERE epoch <> e.token OR taken_at <= ripe.taken_at;

    -- A visible row from a transaction that has yet to begin came with a dump.
    DELETE FROM lockstep.log WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM lockstep.log
        WHERE xid < pg_snapshot_xmax(e.watermark) AND pg_visible_in_snapshot(xid, e.watermark)
        UNION ALL
        SELECT ctid FROM lockstep.log
        WHERE xid >= pg_snapshot_xmax(pg_current_snapshot()) AND xid <> pg_current_xact_id()
        LIMIT max_rows));
    GET DIAGNOSTICS pruned = ROW_COUNT;
    RETURN pruned;
END $$;

REVOKE ALL ON FUNCTION lockstep.invalidate FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.log_since, lockstep.prune_log
TO PUBLIC;
