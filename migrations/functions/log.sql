-- The invalidation log: writing, reading and pruning.
--
-- A tag's class is its text up to and including the first colon. Logged as a tag,
-- a class flushes every entry with a tag of that class, and * flushes everything.

-- It runs with its owner's rights, so a writer needs none on the log and can
-- neither read it nor forge a row. What is too big for the log becomes a flush:
-- it must not fail the write, and must not be lost.
--
-- The row is logged before the look at the sequence. So a transaction that sends no
-- notification has its id before coalescing ends, and the coalescer waits for it.
CREATE OR REPLACE FUNCTION lockstep.invalidate(VARIADIC tags text[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF cardinality(tags) > 10000 THEN
        tags := ARRAY(SELECT DISTINCT coalesce(substring(tag, '^[^:]{0,250}:'), '*') FROM unnest(tags) tag WHERE tag <> '' LIMIT 10001);
    END IF;
    IF cardinality(tags) > 10000 THEN
        tags := '{*}';
    END IF;
    INSERT INTO lockstep.log (tag)
    SELECT CASE WHEN octet_length(tag) > 1024 THEN coalesce(substring(tag, '^[^:]{0,250}:'), '*') ELSE tag END
    FROM unnest(tags) tag WHERE tag <> '';
    IF NOT FOUND OR (SELECT lockstep.coalescing_left(last_value) FROM lockstep.coalescing_until) > 0 THEN
        RETURN;
    ELSIF current_setting('max_prepared_transactions') = '0' THEN
        NOTIFY lockstep;
    ELSIF current_setting('session_replication_role') <> 'replica' THEN -- A subscription may not defer a trigger.
        INSERT INTO lockstep.deferred_notification DEFAULT VALUES; -- for notify_at_commit
    END IF;
END $$;

-- The rows that the calling statement sees and the snapshot did not. A restored
-- row may carry any id, so each must also belong to a transaction that has ended.
--
-- Postgres inlines this function and the next; a SET clause would stop that.
CREATE OR REPLACE FUNCTION lockstep.rows_since(since pg_snapshot) RETURNS SETOF lockstep.log
LANGUAGE sql STABLE AS $$
    SELECT * FROM lockstep.log
    WHERE xid >= pg_snapshot_xmax(since) AND xid < pg_snapshot_xmax(pg_current_snapshot())
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
    UNION ALL
    SELECT * FROM lockstep.log
    WHERE pg_snapshot_xmin(since) < pg_snapshot_xmax(since) AND xid = ANY (ARRAY(SELECT pg_snapshot_xip(since)))
      AND pg_visible_in_snapshot(xid, pg_current_snapshot())
$$;

-- Leaves out the rows with an empty tag, which are only for note_write.
CREATE OR REPLACE FUNCTION lockstep.log_since(since pg_snapshot) RETURNS SETOF lockstep.log
LANGUAGE sql STABLE AS $$ SELECT * FROM lockstep.rows_since(since) WHERE tag <> '' $$;

-- Deletes at most max_rows rows and returns how many. Each call may note a snapshot
-- as a candidate, and a candidate that is a retention old becomes the watermark. The
-- watermark only moves forward, and moves in the transaction that deletes, whatever
-- retention each caller passes.
CREATE OR REPLACE FUNCTION lockstep.prune_log(retention interval, max_rows bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    e      lockstep.epoch;
    ripe   lockstep.watermark_candidate;
    pruned bigint;
BEGIN
    SELECT * INTO e FROM lockstep.epoch WHERE token = (SELECT token FROM lockstep.current_epoch) FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN 0;
    END IF;

    IF e.candidate_taken_at IS NULL OR e.candidate_taken_at < clock_timestamp() - retention / 16 THEN
        UPDATE lockstep.epoch SET candidate_taken_at = clock_timestamp() WHERE only_row RETURNING * INTO e;
        INSERT INTO lockstep.watermark_candidate VALUES (e.token, e.candidate_taken_at, pg_current_snapshot());
    END IF;

    SELECT * INTO ripe FROM lockstep.watermark_candidate
    WHERE epoch = e.token AND taken_at <= clock_timestamp() - retention
    ORDER BY taken_at DESC LIMIT 1;
    IF FOUND THEN
        UPDATE lockstep.epoch SET watermark = ripe.snapshot WHERE only_row RETURNING * INTO e;
        INSERT INTO lockstep.pruned (until, watermark) VALUES ('epoch', e.watermark)
        ON CONFLICT (only_row) DO UPDATE SET watermark = excluded.watermark;
    END IF;
    DELETE FROM lockstep.watermark_candidate WHERE epoch <> e.token OR taken_at <= ripe.taken_at;
    DELETE FROM lockstep.deferred_notification WHERE true;

    -- The second part is for rows that a dump brought from another cluster, with ids that this one has yet to reach.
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

-- Notes how far rows have been deleted, so that they are not taken for lost. Deleting
-- a row that a replica may have yet to read logs a flush. TRUNCATE ends the epoch.
CREATE OR REPLACE FUNCTION lockstep.note_deletion() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    latest timestamptz := clock_timestamp();
    unread boolean;
BEGIN
    IF TG_OP = 'DELETE' THEN
        SELECT max(logged_at),
               bool_or(pg_visible_in_snapshot(xid, (SELECT watermark FROM lockstep.current_epoch)) IS NOT TRUE
                       AND (xid < pg_snapshot_xmax(pg_current_snapshot()) OR xid = pg_current_xact_id()))
        INTO latest, unread FROM deleted_rows;
    END IF;
    INSERT INTO lockstep.pruned AS p (until) SELECT latest WHERE latest IS NOT NULL
    ON CONFLICT (only_row) DO UPDATE SET until = greatest(p.until, excluded.until);
    IF unread THEN
        INSERT INTO lockstep.log (tag) VALUES ('*');
        NOTIFY lockstep;
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER note_deletion AFTER DELETE ON lockstep.log
    REFERENCING OLD TABLE deleted_rows EXECUTE FUNCTION lockstep.note_deletion();
CREATE OR REPLACE TRIGGER note_truncation AFTER TRUNCATE ON lockstep.log EXECUTE FUNCTION lockstep.note_deletion();
ALTER TABLE lockstep.log ENABLE ALWAYS TRIGGER note_deletion, ENABLE ALWAYS TRIGGER note_truncation;

REVOKE ALL ON FUNCTION lockstep.invalidate FROM PUBLIC;
GRANT EXECUTE ON FUNCTION lockstep.rows_since, lockstep.log_since, lockstep.prune_log TO PUBLIC;
