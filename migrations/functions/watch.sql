-- Watches, and the triggers that each needs.
--
-- A watch is known by its marker: the trigger lockstep_truncate, or lockstep_NAME_truncate.
-- A table that stands alone has statement triggers, which are the cheaper kind. Those miss
-- writes through a parent or into a child, so each table of a family has a row trigger
-- instead, which Postgres copies to later partitions. A subscription fires only row
-- triggers, so a table that stands alone also has one for the replica role.

-- The bits of tgtype are 1 for each row, 28 for insert, update and delete, and 32 for truncation.
CREATE OR REPLACE FUNCTION lockstep.triggers()
RETURNS TABLE (rel regclass, name name, fn oid, is_marker boolean, is_copy boolean, for_rows boolean, for_truncation boolean, mode "char")
LANGUAGE sql STABLE AS $$
    SELECT tgrelid, tgname, tgfoid, tgname ~ '^lockstep_(\w+_)?truncate$', tgparentid <> 0, tgtype & 29 = 29, tgtype & 32 <> 0, tgenabled
    FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
    WHERE pronamespace = 'lockstep'::regnamespace AND starts_with(proname, 'watch_')
$$;

-- A table and all below it. It takes no lock. Other sessions cannot see the rows
-- of a temporary child.
CREATE OR REPLACE FUNCTION lockstep.family(tbl oid) RETURNS TABLE (rel regclass, depth int, kind "char", owner oid)
LANGUAGE sql STABLE ROWS 10 AS $$
    WITH RECURSIVE below(rel, depth) AS (
        SELECT tbl, 0 UNION SELECT inhrelid, depth + 1 FROM below JOIN pg_inherits ON inhparent = rel)
    SELECT oid, max(depth), relkind, relowner FROM below JOIN pg_class ON oid = rel
    WHERE depth = 0 OR relpersistence <> 't' GROUP BY oid, relkind, relowner
$$;

-- Which writes to a table's own rows call a trigger function:
--
--   alone       the table has no parent or child
--   statements  there are statement triggers for insert, update and delete, enabled or not
--   origin      the function is called for every write of an ordinary session
--   replica     and for every write under session_replication_role = replica
--   disabled    somebody has disabled one of the triggers
CREATE OR REPLACE FUNCTION lockstep.trigger_status(
    rel oid, fn oid, OUT alone boolean, OUT statements boolean, OUT origin boolean, OUT replica boolean, OUT disabled boolean)
LANGUAGE sql STABLE AS $$
    SELECT alone, coalesce(bit_or(tgtype & 28) FILTER (WHERE tgtype & 1 = 0), 0) = 28,
           coalesce(bit_or(tgtype & 28) FILTER (WHERE tgenabled IN ('O', 'A') AND (alone OR tgtype & 1 = 1)), 0) = 28,
           coalesce(bit_or(tgtype & 28) FILTER (WHERE tgenabled IN ('R', 'A') AND tgtype & 1 = 1), 0) = 28,
           coalesce(bool_or(tgenabled = 'D'), false)
    FROM (SELECT relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = rel)
                               AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = rel) AS alone
          FROM pg_class WHERE oid = rel) c
    LEFT JOIN pg_trigger ON tgrelid = rel AND tgfoid = fn GROUP BY alone
$$;

-- Creates and enables the triggers that a watch lacks, parents first. It locks only the
-- tables that it changes.
CREATE OR REPLACE FUNCTION lockstep.install_triggers(tbl regclass, marker name, fn oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    create_trigger constant text := 'CREATE OR REPLACE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION ' || fn::regprocedure;
    stem           constant text := left(marker, -length('truncate'));
    member record;
    has    record;
    t      record;
BEGIN
    FOR member IN SELECT * FROM lockstep.family(tbl) ORDER BY depth, rel LOOP
        IF member.kind = 'f' THEN
            RAISE EXCEPTION 'lockstep.watch: % includes the foreign table %, whose writes no trigger sees', tbl, member.rel
                USING ERRCODE = 'wrong_object_type';
        END IF;
        has := lockstep.trigger_status(member.rel, fn);
        IF has.alone AND NOT has.statements AND NOT has.origin THEN
            EXECUTE format(create_trigger, stem || 'insert', 'INSERT', member.rel, 'REFERENCING NEW TABLE new_rows');
            EXECUTE format(create_trigger, stem || 'update', 'UPDATE', member.rel, 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows');
            EXECUTE format(create_trigger, stem || 'delete', 'DELETE', member.rel, 'REFERENCING OLD TABLE old_rows');
            has.statements := true;
        END IF;
        -- In a family, names are random. A name that any other trigger had could stop a table from being attached.
        IF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = member.rel AND tgfoid = fn AND tgtype & 29 = 29) THEN
            EXECUTE format(create_trigger, CASE WHEN has.alone THEN stem || 'replica' ELSE 'lockstep_' || left(md5(gen_random_uuid()::text), 16) END,
                           'INSERT OR UPDATE OR DELETE', member.rel, 'FOR EACH ROW');
        END IF;
        IF member.rel = tbl AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = tbl AND tgname = marker AND tgfoid = fn) THEN
            EXECUTE format(create_trigger, marker, 'TRUNCATE', tbl, '');
        ELSIF NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = member.rel AND tgfoid = fn AND tgtype & 32 <> 0) THEN
            EXECUTE format(create_trigger, 'lockstep_' || left(md5(gen_random_uuid()::text), 16), 'TRUNCATE', member.rel, '');
        END IF;

        FOR t IN
            SELECT x.name, wanted FROM lockstep.triggers() x, LATERAL (SELECT CASE
                WHEN x.for_rows AND has.alone AND has.statements THEN 'R' WHEN x.for_rows OR x.for_truncation THEN 'A' ELSE 'O' END) w(wanted)
            WHERE x.rel = member.rel AND x.fn = install_triggers.fn AND x.mode::text <> wanted
            UNION ALL -- DISABLE TRIGGER USER also stops the triggers of Lockstep's other schemas, and ENABLE makes them ordinary.
            SELECT tgname, wanted FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid JOIN pg_namespace n ON n.oid = pronamespace,
                 LATERAL (SELECT CASE WHEN starts_with(tgname, 'note_') THEN 'A' ELSE 'O' END) w(wanted)
            WHERE tgrelid = member.rel AND nspname IN ('lockstep_iam', 'lockstep_credential') AND tgenabled::text NOT IN ('A', wanted)
        LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I',
                           member.rel, CASE t.wanted WHEN 'R' THEN 'REPLICA' WHEN 'A' THEN 'ALWAYS' END, t.name);
        END LOOP;
    END LOOP;
END $$;

-- After one watch has changed, drops the triggers that no watch needs, where the
-- caller may, and makes up for any that other watches were sharing.
CREATE OR REPLACE FUNCTION lockstep.drop_spare_triggers(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    t record;
BEGIN
    FOR t IN
        SELECT f.rel, x.name FROM lockstep.family(tbl) f, LATERAL (SELECT * FROM lockstep.triggers() WHERE rel = f.rel OFFSET 0) x
        WHERE NOT x.is_copy AND pg_has_role(f.owner, 'USAGE') AND NOT EXISTS (
            WITH RECURSIVE above(rel) AS (SELECT f.rel::oid UNION SELECT inhparent FROM above JOIN pg_inherits ON inhrelid = above.rel)
            SELECT FROM above, LATERAL (SELECT FROM lockstep.triggers() w WHERE w.rel = above.rel AND w.is_marker AND w.fn = x.fn OFFSET 0) marked)
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', t.name, t.rel);
    END LOOP;
    PERFORM lockstep.install_triggers(f.rel, name, fn)
    FROM lockstep.family(tbl) f, LATERAL (SELECT * FROM lockstep.triggers() WHERE rel = f.rel AND is_marker OFFSET 0) markers;
END $$;

CREATE OR REPLACE FUNCTION lockstep.marker(watch_name text) RETURNS name
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF coalesce(watch_name !~ '^[a-z0-9_]{0,40}$', true) THEN
        RAISE EXCEPTION 'lockstep.watch: a name has at most 40 of the characters a-z, 0-9 and _' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    RETURN concat_ws('_', 'lockstep', nullif(watch_name, ''), 'truncate');
END $$;

-- The columns that some templates name.
CREATE OR REPLACE FUNCTION lockstep.columns_of(templates text[]) RETURNS TABLE (template text, name text)
LANGUAGE sql IMMUTABLE AS $$
    SELECT template, hit[1] FROM unnest(templates) template, regexp_matches(template, '[{]([^{}]+)[}]', 'g') m(hit)
$$;

-- A watch's templates once some are added. Caches may depend on the earlier ones, so those
-- stay, unless a new one begins with the same text up to its first column.
CREATE OR REPLACE FUNCTION lockstep.merge_templates(earlier text[], added text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN merged @> earlier AND merged <@ earlier THEN earlier ELSE merged END
    FROM (SELECT ARRAY(SELECT t FROM unnest(earlier) t WHERE split_part(t, '{', 1) NOT IN (SELECT split_part(a, '{', 1) FROM unnest(added) a))
                 || added) m(merged)
$$;

-- The statement that makes a watch, for messages. It is NULL without templates.
CREATE OR REPLACE FUNCTION lockstep.watch_call(watch_name text, tbl regclass, templates text[]) RETURNS text
LANGUAGE sql STABLE AS $$
    SELECT format('SELECT lockstep.watch_as(%L, %L, ', coalesce(watch_name, ''), tbl) || string_agg(quote_literal(t), ', ') || ')' FROM unnest(templates) t
$$;

-- When the watch is as it should be, this needs no right and takes no lock.
CREATE OR REPLACE FUNCTION lockstep.watch_as(watch_name text, tbl regclass, VARIADIC templates text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    its_marker name := lockstep.marker(watch_name);
    compiled   oid;
    wanted     text[];
    t          record;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind IN ('r', 'p')) THEN
        RAISE EXCEPTION 'lockstep.watch: % is not a table', tbl USING ERRCODE = 'wrong_object_type';
    ELSIF tbl = 'lockstep.log'::regclass THEN
        RAISE EXCEPTION 'lockstep.watch: the log cannot watch itself' USING ERRCODE = 'wrong_object_type';
    ELSIF coalesce(cardinality(templates), 0) = 0 THEN
        RAISE EXCEPTION 'lockstep.watch: give between 1 and 32 templates' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    PERFORM lockstep.tag_expression(template) FROM unnest(templates) template;
    FOR t IN
        SELECT c.*, attgenerated FROM lockstep.columns_of(templates) c
        LEFT JOIN pg_attribute ON attrelid = tbl AND attname = c.name AND attnum > 0 AND NOT attisdropped
    LOOP
        IF t.attgenerated IS NULL THEN
            RAISE EXCEPTION 'lockstep.watch: table % has no column "%", which template % names',
                tbl, t.name, quote_literal(t.template) USING ERRCODE = 'undefined_column';
        ELSIF t.attgenerated = 'v' THEN
            RAISE EXCEPTION 'lockstep.watch: column "%" of % is a virtual generated column, which triggers cannot read; make it STORED',
                t.name, tbl USING ERRCODE = 'feature_not_supported';
        END IF;
    END LOOP;

    FOR locked IN 0 .. 1 LOOP -- The second look is under the lock, and so sees what another caller has added.
        compiled := (SELECT fn FROM lockstep.triggers() WHERE rel = tbl AND name = its_marker);
        wanted := lockstep.merge_templates(lockstep.merge_templates((
            SELECT w.templates FROM lockstep.watched w, pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE c.oid = tbl AND (schema_name, table_name, marker) = (nspname, relname, its_marker) LIMIT 1
        ), lockstep.templates_of(compiled)), templates);
        EXIT WHEN wanted <@ lockstep.templates_of(compiled) AND NOT EXISTS (
            SELECT FROM lockstep.family(tbl) f, lockstep.trigger_status(rel, compiled) c WHERE NOT (c.origin AND c.replica) OR c.disabled OR f.kind = 'f');
        IF locked = 0 THEN
            IF EXISTS (SELECT FROM lockstep.family(tbl) WHERE NOT pg_has_role(owner, 'USAGE')) THEN
                RAISE EXCEPTION 'lockstep.watch: permission denied: only the owner of % can set up its triggers. As that role, run: %',
                    tbl, lockstep.watch_call(watch_name, tbl, templates)
                    USING ERRCODE = 'insufficient_privilege';
            END IF;
            PERFORM pg_advisory_xact_lock(hashtextextended('lockstep.watch', tbl::oid::bigint));
            CONTINUE;
        END IF;
        -- The owners get the right to attach the function, since whoever adds a partition does that.
        SELECT max(lockstep.compile_watch(wanted, pg_get_userbyid(owner))::oid) INTO compiled
        FROM (SELECT DISTINCT owner FROM lockstep.family(tbl)) owners;
        PERFORM lockstep.install_triggers(tbl, its_marker, compiled);
        PERFORM lockstep.drop_spare_triggers(tbl);
    END LOOP;
    PERFORM lockstep.list_watches(tbl);
END $$;

-- For unwatch_as. It goes by the role that logged in, which no caller can fake.
CREATE OR REPLACE FUNCTION lockstep.unlist_watch(tbl regclass, its_marker name) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    flushed text[];
BEGIN
    FOR flushed IN
        DELETE FROM lockstep.watched USING pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE c.oid = tbl AND (schema_name, table_name, marker) = (nspname, relname, its_marker)
          AND pg_has_role(session_user, relowner, 'MEMBER')
        RETURNING classes
    LOOP
        PERFORM lockstep.invalidate(VARIADIC flushed);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION lockstep.unwatch_as(watch_name text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    marker name := lockstep.marker(watch_name);
BEGIN
    IF EXISTS (SELECT FROM lockstep.triggers() WHERE rel = tbl AND name = marker) THEN
        EXECUTE format('DROP TRIGGER %I ON %s', marker, tbl);
    END IF;
    PERFORM lockstep.drop_spare_triggers(tbl);
    PERFORM lockstep.unlist_watch(tbl, marker);
END $$;

CREATE OR REPLACE FUNCTION lockstep.watch(tbl regclass, VARIADIC templates text[]) RETURNS void
LANGUAGE sql AS $$ SELECT lockstep.watch_as('', tbl, VARIADIC templates) $$;

CREATE OR REPLACE FUNCTION lockstep.unwatch(tbl regclass) RETURNS void
LANGUAGE sql AS $$ SELECT lockstep.unwatch_as('', tbl) $$;

GRANT EXECUTE ON FUNCTION
    lockstep.triggers, lockstep.family, lockstep.trigger_status, lockstep.install_triggers, lockstep.drop_spare_triggers, lockstep.marker,
    lockstep.columns_of, lockstep.merge_templates, lockstep.watch_call, lockstep.watch_as, lockstep.unlist_watch, lockstep.unwatch_as,
    lockstep.watch, lockstep.unwatch
TO PUBLIC;
