-- The trigger functions of watches.

-- Counts the rows that a transaction logs one by one. After 10,000 it logs a
-- flush, and from then on reports true. A writer can set the count, so the flush
-- is believed only where the log has it.
CREATE OR REPLACE FUNCTION lockstep.flushed_instead() RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    noted text := current_setting('lockstep.logged_rows', true);
BEGIN
    IF noted ~ '^[(]\d{1,9},\d{1,4}[)]$' THEN
        PERFORM FROM lockstep.log WHERE ctid = noted::tid AND xid = pg_current_xact_id() AND tag = '*';
        IF FOUND THEN
            RETURN true;
        END IF;
    END IF;
    IF noted = '10000' THEN
        INSERT INTO lockstep.log (tag) VALUES ('*') RETURNING ctid INTO noted;
    ELSE
        noted := CASE WHEN noted ~ '^\d{1,4}$' THEN noted::int + 1 ELSE 1 END;
    END IF;
    noted := set_config('lockstep.logged_rows', noted, true);
    RETURN false;
END $$;

-- Splits 'a{b}c' into {a,b,c}: text at the odd places, column names at the even.
CREATE OR REPLACE FUNCTION lockstep.template_parts(template text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF coalesce(octet_length(template), 0) NOT BETWEEN 1 AND 1024 THEN
        RAISE EXCEPTION 'lockstep.watch: a template must have between 1 and 1024 bytes'
            USING ERRCODE = 'invalid_parameter_value';
    END IF;
    IF template !~ '^[^{}]*([{][^{}]+[}][^{}]*){0,32}$' THEN
        RAISE EXCEPTION 'lockstep.watch: malformed template %', quote_literal(template)
            USING ERRCODE = 'invalid_parameter_value',
                  HINT = 'Braces enclose a column name, as in user:{id}. A template takes at most 32.';
    END IF;
    RETURN string_to_array(translate(template, '}', '{'), '{');
END $$;

-- The expression for one template. It may end in {hash{a}{b}}: the hash of those
-- columns by their types' own functions, which is the same for values that are equal.
CREATE OR REPLACE FUNCTION lockstep.tag_expression(template text) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    ending  constant text := '[{]hash((?:[{][^{}]+[}]){1,32})[}]$';
    parts   text[] := lockstep.template_parts(regexp_replace(template, ending, ''));
    pieces  text   := quote_literal(parts[1]);
    columns text   := '0';
    hashed  text;
BEGIN
    FOR i IN 2 .. cardinality(parts) BY 2 LOOP
        pieces := format('%s, %I, %L', pieces, parts[i], parts[i + 1]);
        columns := format('%s, %I', columns, parts[i]);
    END LOOP;
    SELECT string_agg(quote_ident(hit[1]), ', ') INTO hashed FROM regexp_matches(substring(template, ending), '[^{}]+', 'g') m(hit);
    RETURN format('CASE WHEN num_nulls(%s) = 0 THEN concat(%s) COLLATE "C" END',
                  concat_ws(', ', columns, hashed), concat_ws(', ', pieces, 'hash_record_extended(ROW(' || hashed || '), 0)'));
END $$;

CREATE OR REPLACE FUNCTION lockstep.compiled_name(templates text[]) RETURNS text
LANGUAGE sql STABLE
RETURN 'lockstep.watch_' || left(encode(sha256(textsend(templates::text)), 'hex'), 32);

-- Defines the trigger function that logs a set-returning expression of a row.
--
-- That function runs with the rights of this schema's owner on other roles'
-- tables. So everything in it is quoted, and values become text through concat,
-- which calls no cast that a user could define.
--
-- A row's tags are planned each time: a kept plan would outlive ALTER TABLE.
-- The limit is one more than invalidate accepts, which is enough to make it flush.
CREATE OR REPLACE FUNCTION lockstep.define_watch(compiled text, tags text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s() RETURNS trigger
         LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
        compiled, format($body$
        #variable_conflict use_column
        DECLARE
            "{tags}" text[] := '{*}';
        BEGIN
            IF TG_LEVEL = 'ROW' AND lockstep.flushed_instead() THEN
                RETURN NULL;
            END IF;
            BEGIN
                IF TG_LEVEL = 'ROW' THEN
                    EXECUTE %2$L INTO "{tags}" USING coalesce(OLD, NEW), coalesce(NEW, OLD);
                ELSIF TG_OP = 'INSERT' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM new_rows LIMIT 10001);
                ELSIF TG_OP = 'UPDATE' THEN
                    "{tags}" := ARRAY(SELECT %1$s FROM old_rows UNION SELECT %1$s FROM new_rows LIMIT 10001);
                ELSIF TG_OP = 'DELETE' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM old_rows LIMIT 10001);
                ELSIF TG_NAME LIKE '%%truncate' AND current_setting('transaction_isolation') = 'read committed' THEN
                    PERFORM lockstep.record_watches(); -- or the new file would cause a second flush
                END IF;
            EXCEPTION WHEN undefined_column OR undefined_function THEN
                RAISE WARNING 'lockstep: flushing every cache, because the watch on %%.%% is out of date: %%',
                    TG_TABLE_SCHEMA, TG_TABLE_NAME, SQLERRM
                    USING HINT = 'Call lockstep.watch again with the current column names.';
            END;
            PERFORM lockstep.invalidate(VARIADIC "{tags}");
            RETURN NULL;
        END $body$, tags, format('SELECT ARRAY(SELECT DISTINCT %s FROM (SELECT ($1).* UNION ALL SELECT ($2).*) "{row}")', tags)));
    EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', compiled);
END $$;

CREATE OR REPLACE FUNCTION lockstep.let_attach(compiled regproc, grantee name) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF NOT has_function_privilege(grantee, compiled::oid, 'EXECUTE') THEN -- A needless grant would stop DROP ROLE.
        PERFORM pg_advisory_xact_lock(hashtextextended(compiled::text, 0));
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %I', compiled, grantee);
    END IF;
END $$;

-- Returns the trigger function for a list of templates, and lets the role attach
-- it. Each list has its own, because a function with fixed SQL keeps its plans,
-- while a generic one would plan on every write.
CREATE OR REPLACE FUNCTION lockstep.compile_watch(templates text[], grantee name) RETURNS regproc
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    compiled text := lockstep.compiled_name(templates);
BEGIN
    IF coalesce(cardinality(templates), 0) NOT BETWEEN 1 AND 32 THEN
        RAISE EXCEPTION 'lockstep.watch: give between 1 and 32 templates' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    IF to_regproc(compiled) IS NULL THEN
        PERFORM pg_advisory_xact_lock(hashtextextended(compiled, 0));
        PERFORM lockstep.define_watch(compiled, format('unnest(ARRAY[%s])', string_agg(lockstep.tag_expression(template), ', ')))
        FROM unnest(templates) template;
    END IF;
    PERFORM lockstep.let_attach(compiled::regproc, grantee);
    RETURN compiled::regproc;
END $$;

-- The functions compiled so far get today's body around their own expression.
SELECT lockstep.define_watch('lockstep.' || proname,
    substring(prosrc, 'TG_OP = ''INSERT'' THEN\s+"[{]tags[}]" := ARRAY[(]SELECT DISTINCT (unnest.*) FROM new_rows LIMIT 10001[)];\s+ELSIF TG_OP = ''UPDATE'''))
FROM pg_proc WHERE pronamespace = 'lockstep'::regnamespace AND proname ~ '^watch_[0-9a-f]{32}$';

REVOKE ALL ON FUNCTION lockstep.flushed_instead, lockstep.define_watch, lockstep.let_attach, lockstep.compile_watch FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.template_parts, lockstep.compiled_name
TO PUBLIC;
