-- The watch that caches of tables and queries share. A table has one, named rows, with a
-- template for each list of key columns that a cache looks rows up by:
--
--   public.keys:id={hash{id}}{reads{name}{tenant}}
--
-- The template of a cache that depends on all rows has * in place of a key.

CREATE OR REPLACE FUNCTION lockstep.class_of(rel oid) RETURNS text
LANGUAGE sql STABLE AS $$
    SELECT translate(format('%I.%I', nspname, relname), '{}:', '();') || ':' FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = rel
$$;

-- Spells a list of columns as templates do, or returns '' for NULL.
CREATE OR REPLACE FUNCTION lockstep.template_list(word text, columns text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce('{' || word || '{' || array_to_string(columns, '}{') || '}}', '');

-- The templates that a table's watch should have, once one more is asked for. The columns that
-- a template reads only grow, since other caches may rely on them. What names a column that
-- is gone is left out, because it would make every write flush the table.
CREATE OR REPLACE FUNCTION lockstep.rows_templates(tbl oid, templates text[], added text) RETURNS text[]
LANGUAGE sql STABLE AS $$
    WITH present(columns) AS (SELECT ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = tbl AND attnum > 0 AND NOT attisdropped))
    SELECT ARRAY(
        SELECT head || lockstep.template_list('reads', CASE WHEN bool_and(reads IS NOT NULL) THEN
                   coalesce(array_agg(DISTINCT name COLLATE "C") FILTER (WHERE name = ANY (columns) OR t = added AND name IS NOT NULL), '{}') END)
        FROM present, unnest(templates || added) t, lockstep.without_reads(t) head, lockstep.reads_of(t) r(reads) LEFT JOIN unnest(reads) name ON true
        WHERE t = added OR starts_with(t, lockstep.class_of(tbl)) AND ARRAY(SELECT c.name FROM lockstep.columns_of(ARRAY[head]) c) <@ columns
        GROUP BY head ORDER BY head COLLATE "C")
$$;

-- Makes sure that a table logs a tag for the key of each row that is inserted or deleted, or
-- in which one of the columns in reads changes; NULL stands for all. It returns the text that
-- comes before the key's hash. When the watch is as it should be, this needs no right and takes no
-- lock. Otherwise replacing the triggers waits out every writer that has logged by the old ones.
--
-- Without enable, triggers that somebody has disabled are left so.
CREATE OR REPLACE FUNCTION lockstep.watch_rows(tbl regclass, keys text[], reads text[], enable boolean DEFAULT true) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    its_marker constant name := lockstep.marker('rows');
    prefix     constant text := lockstep.class_of(tbl)
        || coalesce((SELECT string_agg(quote_ident(k), ',' ORDER BY n) || '=' FROM unnest(keys) WITH ORDINALITY u(k, n)), '*');
    hashed     constant text := lockstep.template_list('hash', nullif(keys, '{}'));
    added      constant text := prefix || hashed || lockstep.template_list('reads', reads);
    -- A stored watch may instead have this template, which ignores no column.
    plain      constant text := (SELECT translate(format('%s.%I', relnamespace::regnamespace, relname), '{}', '()') FROM pg_class WHERE oid = tbl) || ':';
    listed     lockstep.watched[];
    compiled   oid;
    present    text[];
    wanted     text[];
    whole      boolean;
    disabled   boolean;
BEGIN
    FOR locked IN 0 .. 1 LOOP -- The second look is under the lock, and so sees what another caller has added.
        listed := ARRAY(SELECT w FROM lockstep.watched w, pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                        WHERE c.oid = tbl AND (schema_name, table_name) = (nspname, relname));
        compiled := (SELECT fn FROM lockstep.triggers() WHERE rel = tbl AND name = its_marker);
        present := lockstep.templates_of(compiled);
        wanted := lockstep.rows_templates(tbl, present || (SELECT templates FROM unnest(listed) WHERE marker = its_marker LIMIT 1), added);
        SELECT bool_and(c.origin AND c.replica AND f.kind <> 'f'), bool_or(c.disabled) INTO whole, disabled
        FROM lockstep.family(tbl) f, lockstep.trigger_status(rel, compiled) c;
        IF wanted = present AND (whole AND NOT disabled OR disabled AND NOT enable) THEN
            IF its_marker NOT IN (SELECT marker FROM unnest(listed)) THEN
                PERFORM lockstep.list_watches(tbl);
            END IF;
            RETURN prefix;
        END IF;
        EXIT WHEN locked = 1;

        IF EXISTS (SELECT FROM lockstep.family(tbl) WHERE NOT pg_has_role(owner, 'USAGE')) THEN
            IF whole AND NOT disabled AND EXISTS (
                SELECT FROM unnest(present) t
                WHERE lockstep.without_reads(t) = prefix || hashed AND coalesce(reads <@ lockstep.reads_of(t), lockstep.reads_of(t) IS NULL)
            ) THEN
                RETURN prefix;
            ELSIF EXISTS (SELECT FROM unnest(listed) WHERE templates = ARRAY[plain || hashed] AND problem IS NULL) THEN
                RETURN plain;
            END IF;
            RAISE EXCEPTION 'lockstep.watch: permission denied: only the owner of % can set up its triggers', tbl USING ERRCODE = 'insufficient_privilege';
        END IF;
        PERFORM pg_advisory_xact_lock(hashtextextended('lockstep.watch', tbl::oid::bigint));
    END LOOP;

    -- watch_as would keep the templates that are to go.
    PERFORM lockstep.unwatch_as(substring(marker, '^lockstep_(\w+)_truncate$'), tbl)
    FROM (SELECT marker, templates FROM unnest(listed) UNION SELECT its_marker, present) w
    WHERE CASE WHEN marker = its_marker THEN EXISTS (SELECT lockstep.without_reads(unnest(templates)) EXCEPT SELECT lockstep.without_reads(unnest(wanted)))
               ELSE marker ~ '^lockstep_key_[0-9a-f]{16}_truncate$' AND (templates = ARRAY[plain || hashed] OR EXISTS (
                   SELECT name FROM lockstep.columns_of(templates) EXCEPT SELECT attname::text FROM pg_attribute WHERE attrelid = tbl)) END;
    PERFORM lockstep.watch_as('rows', tbl, VARIADIC wanted);
    RETURN prefix;
END $$;

-- Lists a watch that has no triggers, only a fingerprint. The next review takes the first one, and
-- flushes the class for that, so a query that was analysed before then is analysed again.
CREATE OR REPLACE FUNCTION lockstep.watch_catalog(its_schema name, its_name name, its_marker name, class text) RETURNS text
LANGUAGE sql AS $$
    INSERT INTO lockstep.watched (schema_name, table_name, marker, classes, members, fingerprint)
    SELECT its_schema, its_name, its_marker, ARRAY[class], '{}', -1
    WHERE NOT EXISTS (SELECT FROM lockstep.watched WHERE (schema_name, table_name, marker, classes) = (its_schema, its_name, its_marker, ARRAY[class]));
    SELECT class;
$$;

-- Has a relation's class flushed when a schema that comes earlier in a search path gets a
-- relation of that name, and with itself by DDL on the relation. It returns the class.
CREATE OR REPLACE FUNCTION lockstep.watch_name(rel oid, path text[], itself boolean) RETURNS text
LANGUAGE sql AS $$
    SELECT lockstep.watch_catalog(candidate, relname, 'name', lockstep.class_of(rel))
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace,
         unnest(path[:array_position(path, nspname::text COLLATE "default") - 1] || CASE WHEN itself THEN ARRAY[nspname::text COLLATE "default"] END) candidate
    WHERE c.oid = rel;
    SELECT lockstep.class_of(rel);
$$;

-- Has a class, which this returns, flushed by DDL on any function, type or schema of a user's.
-- The catalog does not say which functions a function calls.
CREATE OR REPLACE FUNCTION lockstep.watch_definitions() RETURNS text
LANGUAGE sql AS $$ SELECT lockstep.watch_catalog('', '', 'definitions', 'lockstep.definitions:') $$;

-- The watches of tables, for people.
CREATE OR REPLACE VIEW lockstep.watches AS
SELECT format('%I.%I', schema_name, table_name) AS "table", name, templates, used_at, problem,
       format('SELECT lockstep.unwatch_as(%L, %L)', name, format('%I.%I', schema_name, table_name)) AS to_drop
FROM lockstep.watched, coalesce(substring(marker, '^lockstep_(\w+)_truncate$'), '') name
WHERE starts_with(marker, 'lockstep_');

GRANT SELECT ON lockstep.watches TO PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.class_of, lockstep.template_list, lockstep.rows_templates, lockstep.watch_rows, lockstep.watch_catalog, lockstep.watch_name,
    lockstep.watch_definitions
TO PUBLIC;
