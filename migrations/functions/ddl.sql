-- How DDL, which fires no trigger, is noticed.

-- A sum of hashes over all that changes a watched table's rows, or its triggers,
-- without firing one. Postgres inlines this function.
CREATE OR REPLACE FUNCTION lockstep.shape(w lockstep.watched) RETURNS TABLE (shape numeric)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(hash), 0) FROM (
        SELECT hashoidextended(oid, 0) FROM pg_class
        WHERE relname = w.table_name AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = w.schema_name)
        UNION ALL
        SELECT hashoidextended(relfilenode, oid::bigint) FROM pg_class WHERE oid = ANY (w.members)
        UNION ALL
        SELECT hashtextextended(xmin::text, inhrelid::bigint) FROM pg_inherits WHERE inhparent = ANY (w.members)
        UNION ALL
        SELECT hashtextextended(xmin::text, inhparent::bigint) FROM pg_inherits WHERE inhrelid = w.members[1]
        UNION ALL
        SELECT hashtextextended(xmin::text, oid::bigint) FROM pg_trigger
        WHERE tgrelid = ANY (w.members) AND tgname >= 'lockstep_' AND tgname < 'lockstep`'
          AND (tgfoid = w.fn AND tgtype & 28 <> 0 OR tgname = w.marker)
        UNION ALL
        SELECT hashnameextended(attname, (atttypid::bigint << 24) # (attcollation::bigint << 12) # attnum) FROM pg_attribute
        WHERE attrelid = w.members[1] AND attnum > 0
    ) part(hash)
$$;

-- Returns a row as it should be now.
CREATE OR REPLACE FUNCTION lockstep.survey(INOUT w lockstep.watched)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    tbl regclass := (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                     WHERE nspname = w.schema_name AND relname = w.table_name);
BEGIN
    w.fn := (SELECT fn FROM lockstep.triggers() WHERE rel = tbl AND name = w.marker);
    w.members := ARRAY(SELECT rel FROM lockstep.family(tbl) ORDER BY depth);
    w.shape := (SELECT shape FROM lockstep.shape(w));
    SELECT format('the watch on %s is lost: %s', tbl, CASE
               WHEN w.fn IS NULL THEN 'it has no triggers, as after a swap or a restore'
               WHEN f.kind = 'f' THEN rel || ' is a foreign table'
               WHEN c.disabled THEN 'a trigger on ' || rel || ' is disabled'
               ELSE rel || ' lacks a trigger' END)
    INTO w.problem FROM lockstep.family(tbl) f, lockstep.coverage(rel, w.fn) c
    WHERE f.kind = 'f' OR c.disabled OR NOT c.rows ORDER BY depth, rel LIMIT 1;
END $$;

-- Lists the watches that are not listed yet. Anyone may call it.
CREATE OR REPLACE FUNCTION lockstep.list_watches() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    INSERT INTO lockstep.watched
    SELECT w.* FROM (
        SELECT nspname, relname, t.name FROM lockstep.triggers() t
        JOIN pg_class c ON c.oid = t.rel JOIN pg_namespace n ON n.oid = relnamespace WHERE is_marker AND relpersistence <> 't'
        EXCEPT SELECT schema_name, table_name, marker FROM lockstep.watched
    ) missing, lockstep.survey((gen_random_uuid(), nspname, relname, name, NULL, NULL, NULL, NULL)) w;
END $$;

-- Only for a transaction that logs a flush. It waits for nobody: a row that it
-- skips causes another flush.
CREATE OR REPLACE FUNCTION lockstep.record_watches() RETURNS void
LANGUAGE plpgsql SET jit = off AS $$
BEGIN
    UPDATE lockstep.watched w SET (fn, members, shape, problem) = (SELECT fn, members, shape, problem FROM lockstep.survey(w))
    WHERE id IN (SELECT id FROM lockstep.watched x WHERE shape <> (SELECT shape FROM lockstep.shape(x)) FOR UPDATE SKIP LOCKED);
    PERFORM lockstep.list_watches(); -- under a new name, too
END $$;

-- Whether a watched table has changed unseen, and which watches are lost.
CREATE OR REPLACE FUNCTION lockstep.check_watches(OUT changed boolean, OUT lost text)
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT coalesce(bool_or(w.shape <> s.shape), false), left(string_agg(DISTINCT problem, '; '), 1000)
    INTO changed, lost FROM lockstep.watched w, lockstep.shape(w) s;
END $$;

-- It is not immutable. Saying so has Postgres call it once for each plan, by which
-- a node learns that DDL has made it plan again.
CREATE OR REPLACE FUNCTION lockstep.plan_id() RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN gen_random_uuid();
END $$;

-- Logs a flush if a watched table has changed unseen, and returns the watches that
-- are lost. Nodes call it with each heartbeat, and before a confirmation that is in
-- doubt. That one flushes for a lost watch too, as any write may have been missed.
CREATE OR REPLACE FUNCTION lockstep.review_watches(confirming boolean) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    state record := lockstep.check_watches();
BEGIN
    IF state.changed OR confirming AND state.lost IS NOT NULL THEN
        PERFORM lockstep.invalidate('*');
    END IF;
    IF state.changed THEN
        PERFORM lockstep.record_watches();
        state := lockstep.check_watches();
    END IF;
    RETURN state.lost;
END $$;

-- Extends watches to the children and parents that their tables have gained, where
-- this schema's owner may and no writer is kept waiting. The rest stay lost.
CREATE OR REPLACE FUNCTION lockstep.mend_watches() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' SET jit = off AS $$
DECLARE
    w record;
BEGIN
    IF NOT pg_try_advisory_xact_lock(hashtextextended('lockstep.mend_watches', 0)) THEN
        RETURN;
    END IF;
    FOR w IN
        SELECT t.* FROM lockstep.triggers() t
        WHERE is_marker AND EXISTS (SELECT FROM lockstep.family(t.rel) f, lockstep.coverage(f.rel, t.fn) c WHERE NOT c.rows)
    LOOP
        BEGIN
            PERFORM lockstep.let_attach(w.fn, pg_get_userbyid(owner)) FROM lockstep.family(w.rel) WHERE kind = 'p';
            PERFORM lockstep.cover(w.rel, w.name, w.fn);
        EXCEPTION WHEN insufficient_privilege OR lock_not_available OR wrong_object_type OR undefined_table THEN
        END;
    END LOOP;
    PERFORM lockstep.list_watches();
END $$;

REVOKE ALL ON FUNCTION lockstep.record_watches FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.list_watches, lockstep.check_watches, lockstep.plan_id, lockstep.review_watches, lockstep.mend_watches
TO PUBLIC;

SELECT lockstep.mend_watches();
