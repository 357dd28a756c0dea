-- Which triggers a watch needs.

CREATE OR REPLACE FUNCTION lockstep.triggers()
RETURNS TABLE (rel regclass, name name, fn oid, is_marker boolean, is_copy boolean, enabled boolean)
LANGUAGE sql STABLE AS $$
    SELECT tgrelid, tgname, tgfoid, tgname ~ '^lockstep_(\w+_)?truncate$', tgparentid <> 0, tgenabled IN ('O', 'A')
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

-- Whether a function is called for every insert, update and delete of a table's
-- own rows, and for its truncation. The bits of tgtype are 1 for each row, 28 for
-- those three events and 32 for the last.
CREATE OR REPLACE FUNCTION lockstep.coverage(rel oid, fn oid, OUT alone boolean, OUT rows boolean, OUT truncation boolean, OUT disabled boolean)
LANGUAGE sql STABLE AS $$
    SELECT alone, coalesce(bit_or(tgtype & 28) FILTER (WHERE alone OR tgtype & 1 = 1), 0) = 28,
           coalesce(bool_or(tgtype & 32 <> 0), false), coalesce(bool_or(tgenabled NOT IN ('O', 'A')), false)
    FROM (SELECT relkind = 'r' AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = rel)
                               AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = rel) AS alone
          FROM pg_class WHERE oid = rel) c
    LEFT JOIN pg_trigger ON tgrelid = rel AND tgfoid = fn GROUP BY alone
$$;

-- Creates what a watch lacks, parents first. It locks only the tables that it changes.
CREATE OR REPLACE FUNCTION lockstep.cover(tbl regclass, marker name, fn oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    create_trigger constant text := 'CREATE OR REPLACE TRIGGER %I AFTER %s ON %s %s EXECUTE FUNCTION ' || fn::regprocedure;
    member record;
    has    record;
BEGIN
    FOR member IN SELECT * FROM lockstep.family(tbl) ORDER BY depth, rel LOOP
        IF member.kind = 'f' THEN
            RAISE EXCEPTION 'lockstep.watch: % includes the foreign table %, whose writes no trigger sees', tbl, member.rel
                USING ERRCODE = 'wrong_object_type';
        END IF;
        has := lockstep.coverage(member.rel, fn);
        IF NOT has.rows AND has.alone THEN
            EXECUTE format(create_trigger, left(marker, -8) || 'insert', 'INSERT', member.rel, 'REFERENCING NEW TABLE new_rows');
            EXECUTE format(create_trigger, left(marker, -8) || 'update', 'UPDATE', member.rel, 'REFERENCING OLD TABLE old_rows NEW TABLE new_rows');
            EXECUTE format(create_trigger, left(marker, -8) || 'delete', 'DELETE', member.rel, 'REFERENCING OLD TABLE old_rows');
        ELSIF NOT has.rows THEN
            -- A name that any other trigger had could stop a table from being attached.
            EXECUTE format(create_trigger, 'lockstep_' || left(md5(gen_random_uuid()::text), 16), 'INSERT OR UPDATE OR DELETE', member.rel, 'FOR EACH ROW');
        END IF;
        IF member.rel = tbl AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = tbl AND tgname = marker AND tgfoid = fn) THEN
            EXECUTE format(create_trigger, marker, 'TRUNCATE', tbl, '');
        ELSIF NOT has.truncation THEN
            EXECUTE format(create_trigger, 'lockstep_' || left(md5(gen_random_uuid()::text), 16), 'TRUNCATE', member.rel, '');
        END IF;
    END LOOP;
END $$;

-- After one watch has changed, drops the triggers that no watch needs, where the
-- caller may, and makes up for any that other watches were sharing.
CREATE OR REPLACE FUNCTION lockstep.settle_triggers(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    t record;
BEGIN
    FOR t IN
        SELECT rel, name FROM lockstep.family(tbl) f JOIN lockstep.triggers() USING (rel)
        WHERE NOT is_copy AND pg_has_role(f.owner, 'USAGE') AND (rel, fn) NOT IN (
            SELECT member.rel, w.fn FROM lockstep.triggers() w, lockstep.family(w.rel) member WHERE w.is_marker)
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', t.name, t.rel);
    END LOOP;
    PERFORM lockstep.cover(rel, name, fn) FROM lockstep.family(tbl) JOIN lockstep.triggers() USING (rel) WHERE is_marker;
END $$;

CREATE OR REPLACE FUNCTION lockstep.marker(watch_name text) RETURNS name
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF coalesce(watch_name !~ '^[a-z0-9_]{0,40}$', true) THEN
        RAISE EXCEPTION 'lockstep.watch: a name has at most 40 of the characters a-z, 0-9 and _' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    RETURN concat_ws('_', 'lockstep', nullif(watch_name, ''), 'truncate');
END $$;

-- When the watch is as it should be, this needs no right and takes no lock.
CREATE OR REPLACE FUNCTION lockstep.watch_as(watch_name text, tbl regclass, VARIADIC templates text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    marker   name := lockstep.marker(watch_name);
    compiled oid  := to_regproc(lockstep.compiled_name(templates));
    t        record;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind IN ('r', 'p')) THEN
        RAISE EXCEPTION 'lockstep.watch: % is not a table', tbl USING ERRCODE = 'wrong_object_type';
    END IF;
    IF tbl = 'lockstep.log'::regclass THEN
        RAISE EXCEPTION 'lockstep.watch: the log cannot watch itself' USING ERRCODE = 'wrong_object_type';
    END IF;

    IF NOT EXISTS (SELECT FROM lockstep.triggers() WHERE rel = tbl AND name = marker AND fn = compiled)
       OR EXISTS (SELECT FROM lockstep.family(tbl) f, lockstep.coverage(rel, compiled) c WHERE NOT c.rows OR c.disabled OR f.kind = 'f')
    THEN
        -- Owners first: a caller who has their rights then needs no grant. Whoever
        -- adds a partition attaches the function to it.
        PERFORM lockstep.compile_watch(templates, pg_get_userbyid(owner)) FROM lockstep.family(tbl)
        WHERE kind = 'p' OR pg_has_role(owner, 'USAGE') GROUP BY owner;
        compiled := lockstep.compile_watch(templates, current_user);
        PERFORM pg_advisory_xact_lock(hashtextextended('lockstep.watch', tbl::oid::bigint));
        PERFORM lockstep.cover(tbl, marker, compiled);
        PERFORM lockstep.settle_triggers(tbl);
        FOR t IN SELECT * FROM lockstep.family(tbl) JOIN lockstep.triggers() USING (rel) WHERE fn = compiled AND NOT enabled LOOP
            EXECUTE format('ALTER TABLE ONLY %s ENABLE TRIGGER %I', t.rel, t.name);
        END LOOP;
    END IF;

    FOR t IN
        SELECT template, hit[1] AS name FROM unnest(templates) template, regexp_matches(template, '[{]([^{}]+)[}]', 'g') m(hit)
    LOOP
        IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = tbl AND attname = t.name AND attnum > 0 AND NOT attisdropped) THEN
            RAISE EXCEPTION 'lockstep.watch: table % has no column "%", which template % names',
                tbl, t.name, quote_literal(t.template) USING ERRCODE = 'undefined_column';
        END IF;
    END LOOP;
    PERFORM lockstep.list_watches();
END $$;

-- For unwatch_as. It goes by the role that logged in, which no caller can fake.
CREATE OR REPLACE FUNCTION lockstep.unlist_watch(tbl regclass, its_marker name) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM lockstep.watched USING pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE c.oid = tbl AND (schema_name, table_name, marker) = (nspname, relname, its_marker)
      AND pg_has_role(session_user, relowner, 'MEMBER');
END $$;

CREATE OR REPLACE FUNCTION lockstep.unwatch_as(watch_name text, tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    marker name := lockstep.marker(watch_name);
BEGIN
    IF EXISTS (SELECT FROM lockstep.triggers() WHERE rel = tbl AND name = marker) THEN
        EXECUTE format('DROP TRIGGER %I ON %s', marker, tbl);
    END IF;
    PERFORM lockstep.settle_triggers(tbl);
    PERFORM lockstep.unlist_watch(tbl, marker);
END $$;

CREATE OR REPLACE FUNCTION lockstep.watch(tbl regclass, VARIADIC templates text[]) RETURNS void
LANGUAGE sql AS $$ SELECT lockstep.watch_as('', tbl, VARIADIC templates) $$;

CREATE OR REPLACE FUNCTION lockstep.unwatch(tbl regclass) RETURNS void
LANGUAGE sql AS $$ SELECT lockstep.unwatch_as('', tbl) $$;

GRANT EXECUTE ON FUNCTION
    lockstep.triggers, lockstep.family, lockstep.coverage, lockstep.cover, lockstep.settle_triggers, lockstep.marker, lockstep.watch_as, lockstep.unlist_watch, lockstep.unwatch_as, lockstep.watch, lockstep.unwatch
TO PUBLIC;
