-- How DDL is noticed. It fires no trigger, and an event trigger needs a superuser.
--
-- So lockstep.watched lists each watch by its table's name, with a fingerprint of the
-- catalog as it was when the caches were last known to be right. Nodes compare that with
-- the catalog at each heartbeat, and before a confirmation or the end of a load. The
-- fingerprint hashes the catalog rows' xmin, so DDL that was undone changes it too.

-- The part of a fingerprint whose change makes Postgres plan no statement again: the
-- definitions of users' types and functions, and who escapes row security. Postgres inlines this function.
CREATE OR REPLACE FUNCTION lockstep.type_fingerprint(w lockstep.watched) RETURNS TABLE (fingerprint numeric)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(hashtextextended(version, object::bigint)), 0) FROM (
        SELECT xmin::text, oid FROM pg_type WHERE oid = ANY (w.types)
        UNION ALL SELECT xmin::text, oid FROM pg_enum WHERE enumtypid = ANY (w.types)
        UNION ALL SELECT xmin::text, oid FROM pg_constraint WHERE contypid = ANY (w.types)
        UNION ALL SELECT a.xmin::text, attrelid FROM pg_type t JOIN pg_attribute a ON attrelid = typrelid WHERE t.oid = ANY (w.types)
        UNION ALL SELECT xmin::text, member FROM pg_auth_members WHERE w.row_security
        UNION ALL SELECT concat(rolsuper, rolbypassrls, rolinherit), oid FROM pg_roles
                  WHERE w.row_security AND (rolsuper OR rolbypassrls OR NOT rolinherit)
        UNION ALL SELECT * FROM (
            SELECT xmin::text, oid FROM pg_proc WHERE oid >= 16384 AND pronamespace <> 'lockstep'::regnamespace
            UNION ALL SELECT xmin::text, oid FROM pg_enum
            UNION ALL SELECT xmin::text, oid FROM pg_type WHERE oid >= 16384 AND typtype = 'd'
            UNION ALL SELECT xmin::text, oid FROM pg_constraint WHERE contypid >= 16384
            UNION ALL SELECT nspname::text, oid FROM pg_namespace WHERE nspname !~ '^pg_'
        ) defined WHERE w.marker = 'definitions'
    ) part(version, object)
$$;

-- The same for all watches. A statement that does not come to call it pays nothing for its plan.
CREATE OR REPLACE FUNCTION lockstep.type_fingerprints() RETURNS numeric
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT sum(t.fingerprint) FROM lockstep.watched w, lockstep.type_fingerprint(w) t
            WHERE w.types <> '{}' OR w.row_security OR w.marker = 'definitions');
END $$;

-- A sum of hashes over all that changes what a read of a watched table returns, or its
-- triggers, without firing one. Postgres inlines this function.
CREATE OR REPLACE FUNCTION lockstep.fingerprint(w lockstep.watched) RETURNS TABLE (fingerprint numeric)
LANGUAGE sql STABLE AS $$
    SELECT coalesce(sum(hashtextextended(version, object::bigint)), 0) + (SELECT fingerprint FROM lockstep.type_fingerprint(w)) FROM (
        SELECT n.xmin::text, c.oid FROM pg_namespace n JOIN pg_class c ON relnamespace = n.oid
        WHERE nspname = w.schema_name AND relname = w.table_name
        UNION ALL SELECT concat(xmin, ' ', relfilenode), oid FROM pg_class WHERE oid = ANY (w.members)
        UNION ALL SELECT xmin::text, inhrelid FROM pg_inherits WHERE inhparent = ANY (w.members)
        UNION ALL SELECT xmin::text, inhparent FROM pg_inherits WHERE inhrelid = w.members[1]
        UNION ALL SELECT concat(xmin, tgenabled, tgfoid), oid FROM pg_trigger
                  WHERE tgrelid = ANY (w.members) AND tgname >= 'lockstep_' AND tgname < 'lockstep`' -- a prefix, as the index can find it
                    AND (tgfoid = w.fn AND tgtype & 28 <> 0 OR tgname = w.marker)
        UNION ALL SELECT concat(xmin, attname), atttypid FROM pg_attribute WHERE attrelid = w.members[1] AND attnum > 0
        UNION ALL SELECT xmin::text, oid FROM pg_policy WHERE polrelid = w.members[1]
        UNION ALL SELECT xmin::text, oid FROM pg_rewrite WHERE ev_class = w.members[1]
    ) part(version, object)
$$;

-- The users' types that a table's columns are made of, through domains, arrays, ranges and rows.
CREATE OR REPLACE FUNCTION lockstep.types_of(tbl oid) RETURNS oid[]
LANGUAGE sql STABLE AS $$
    WITH RECURSIVE used(type) AS (
        SELECT atttypid FROM pg_attribute WHERE attrelid = tbl AND attnum > 0
        UNION
        SELECT part FROM used JOIN pg_type t ON t.oid = type, LATERAL (
            VALUES (typbasetype), (typelem)
            UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0
            UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)) parts(part))
    SELECT ARRAY(SELECT type FROM used WHERE type >= 16384 ORDER BY type) -- Lower ids are Postgres's own.
$$;

-- Returns a watch's row as it should be now. A watch with a problem is lost: nodes keep
-- nothing with a tag of its classes, and read through instead.
CREATE OR REPLACE FUNCTION lockstep.survey(INOUT w lockstep.watched)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    tbl regclass := (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                     WHERE nspname = w.schema_name AND relname = w.table_name);
BEGIN
    w.members := ARRAY(SELECT rel FROM lockstep.family(tbl) ORDER BY depth);
    w.types := lockstep.types_of(tbl);
    w.row_security := EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relrowsecurity);
    w.fn := (SELECT fn FROM lockstep.triggers() WHERE rel = tbl AND name = w.marker);
    w.fingerprint := (SELECT fingerprint FROM lockstep.fingerprint(w));
    -- Those of watch_catalog have no triggers. Once a view has taken a table's name, queries watch what is behind that.
    IF w.marker IN ('name', 'definitions') OR w.marker = lockstep.marker('rows') AND (SELECT relkind = 'v' FROM pg_class WHERE oid = tbl) THEN
        w.problem := NULL;
        RETURN;
    END IF;
    w.templates := nullif(lockstep.merge_templates(w.templates, lockstep.templates_of(w.fn)), '{}');
    w.classes := lockstep.classes_of(w.templates);
    SELECT format('the watch on %s is lost: %s', tbl, cause) || coalesce(
        '. As its owner, run: ' || lockstep.watch_call(substring(w.marker, '^lockstep_(?:(\w+)_)?truncate$'), tbl, w.templates), '') INTO w.problem
    FROM lockstep.family(tbl) f, lockstep.trigger_status(rel, w.fn) c, LATERAL (SELECT CASE
        WHEN w.fn IS NULL THEN 'it has no triggers, as after a swap or a restore'
        WHEN NOT w.templates <@ lockstep.templates_of(w.fn) THEN 'its triggers are for other templates, as after a swap'
        WHEN f.kind = 'f' THEN rel || ' is a foreign table'
        WHEN c.disabled THEN 'a trigger on ' || rel || ' is disabled'
        WHEN NOT c.origin THEN rel || ' lacks a trigger'
        WHEN NOT c.replica THEN rel || ' lacks the trigger for subscriptions and session_replication_role = replica'
        WHEN EXISTS (SELECT FROM lockstep.columns_of(w.templates) JOIN pg_attribute ON attname = name
                     WHERE attrelid = rel AND attgenerated = 'v') THEN 'a template names a virtual generated column'
    END) found(cause)
    WHERE cause IS NOT NULL ORDER BY depth, rel LIMIT 1;
END $$;

-- Lists the watches of one table, or of all, that are not listed yet, and flushes their tags, since
-- caches may hold what was read before them. It runs with its owner's rights, and anyone may call it.
CREATE OR REPLACE FUNCTION lockstep.list_watches(only_table oid DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    w lockstep.watched;
BEGIN
    FOR w.schema_name, w.table_name, w.marker IN
        SELECT nspname, relname, t.name FROM lockstep.triggers() t
        JOIN pg_class c ON c.oid = t.rel JOIN pg_namespace n ON n.oid = relnamespace
        WHERE is_marker AND relpersistence <> 't' AND (only_table IS NULL OR t.rel = only_table)
          AND NOT EXISTS (SELECT FROM lockstep.watched WHERE (schema_name, table_name, marker) = (nspname, relname, t.name))
    LOOP
        w.id := gen_random_uuid();
        w.templates := NULL; -- or survey would add to the last watch's
        w := lockstep.survey(w);
        INSERT INTO lockstep.watched SELECT (w).*;
        PERFORM lockstep.invalidate(VARIADIC w.classes);
    END LOOP;
END $$;

-- The watches, of some classes or of all, whose tables have changed unseen. It runs with its owner's rights.
CREATE OR REPLACE FUNCTION lockstep.changed_watches(only_classes text[] DEFAULT NULL) RETURNS SETOF lockstep.watched
LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY SELECT w.* FROM lockstep.watched w, lockstep.fingerprint(w) f
    WHERE (only_classes IS NULL OR w.classes && only_classes) AND w.fingerprint <> f.fingerprint;
END $$;

-- Returns a new value for each plan of the calling statement, by which a node learns that DDL
-- has made Postgres plan again. It is declared immutable only so that the planner calls it.
CREATE OR REPLACE FUNCTION lockstep.plan_id() RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN gen_random_uuid();
END $$;

-- Flushes the tags of each watch whose table has changed unseen, records the change, and
-- says which watches are lost. It waits for nobody: a row that it cannot lock is flushed
-- again by the next call. It runs with its owner's rights, and anyone may call it.
CREATE OR REPLACE FUNCTION lockstep.review_watches(only_classes text[] DEFAULT NULL) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    was lockstep.watched;
    w   lockstep.watched;
BEGIN
    FOR was IN SELECT * FROM lockstep.changed_watches(only_classes) LOOP
        w := lockstep.survey(was);
        PERFORM lockstep.invalidate(VARIADIC ARRAY(SELECT DISTINCT unnest(was.classes || w.classes)));
        UPDATE lockstep.watched
        SET (fn, members, fingerprint, problem, templates, classes, types, row_security)
          = (w.fn, w.members, w.fingerprint, w.problem, w.templates, w.classes, w.types, w.row_security)
        WHERE id IN (SELECT id FROM lockstep.watched WHERE id = w.id FOR UPDATE SKIP LOCKED);
        IF FOUND AND w.fn IS NOT NULL THEN -- A partitioned table's owner, who may be new, attaches the function to each new partition.
            PERFORM lockstep.let_attach(w.fn, pg_get_userbyid(relowner)) FROM pg_class WHERE oid = ANY (w.members) AND relkind = 'p';
        END IF;
    END LOOP;
    IF FOUND AND only_classes IS NULL THEN
        PERFORM lockstep.list_watches(); -- A table may have a new name.
    END IF;
    RETURN (SELECT left(string_agg(DISTINCT problem, '; '), 1000) FROM lockstep.watched WHERE problem IS NOT NULL);
END $$;

-- Adds the triggers that watches lack, as on a new child, where the caller may and no
-- writer is kept waiting. It leaves alone what somebody has disabled.
CREATE OR REPLACE FUNCTION lockstep.mend_own_watches() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' SET jit = off AS $$
DECLARE
    w record;
BEGIN
    IF NOT pg_try_advisory_xact_lock(hashtextextended('lockstep.mend_watches', 0)) THEN
        RETURN;
    END IF;
    FOR w IN
        SELECT t.* FROM lockstep.triggers() t WHERE is_marker AND (
            SELECT bool_or(NOT (c.origin AND c.replica)) AND NOT bool_or(c.disabled)
            FROM lockstep.family(t.rel) f, lockstep.trigger_status(f.rel, t.fn) c)
    LOOP
        BEGIN
            PERFORM lockstep.install_triggers(w.rel, w.name, w.fn);
        EXCEPTION WHEN insufficient_privilege OR lock_not_available OR wrong_object_type OR undefined_table THEN
        END;
    END LOOP;
    PERFORM lockstep.list_watches();
END $$;

-- Calls mend_own_watches with the rights of this schema's owner, for that role's tables.
CREATE OR REPLACE FUNCTION lockstep.mend_watches() RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$ SELECT lockstep.mend_own_watches() $$;

GRANT EXECUTE ON FUNCTION
    lockstep.type_fingerprint, lockstep.type_fingerprints, lockstep.list_watches, lockstep.changed_watches, lockstep.plan_id,
    lockstep.review_watches, lockstep.mend_own_watches, lockstep.mend_watches
TO PUBLIC;

-- Watches from before this revision get the triggers that they now need.
SELECT lockstep.mend_watches(), lockstep.review_watches();
