-- What writers call: invalidate, watch and unwatch.

-- +goose Up

-- It runs with its owner's rights, so a writer needs none on the log and can
-- neither read it nor forge a row. What is too big for the log becomes a flush:
-- it must not fail the write, and must not be lost.
-- +goose StatementBegin
CREATE FUNCTION lockstep.invalidate(VARIADIC tags text[]) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF cardinality(tags) > 10000 THEN
        tags := '{*}';
    END IF;
    INSERT INTO lockstep.log (tag)
    SELECT CASE WHEN octet_length(tag) > 1024 THEN '*' ELSE tag END FROM unnest(tags) tag WHERE tag <> '';
    IF FOUND THEN
        NOTIFY lockstep;
    END IF;
END $$;
-- +goose StatementEnd

-- Splits 'a{b}c' into {a,b,c}: text at the odd places, column names at the even.
-- +goose StatementBegin
CREATE FUNCTION lockstep.template_parts(template text) RETURNS text[]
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
-- +goose StatementEnd

-- Returns the trigger function for a list of templates, and lets the role attach
-- it. Each list has its own, because a function with fixed SQL keeps its plans,
-- while a generic one would plan on every write.
--
-- That function runs with the rights of this schema's owner on other roles'
-- tables. So everything in it is quoted, and values become text through concat,
-- which calls no cast that a user could define.
-- +goose StatementBegin
CREATE FUNCTION lockstep.compile_watch(templates text[], grantee name) RETURNS regproc
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    compiled    text := 'lockstep.watch_' || left(encode(sha256(textsend(templates::text)), 'hex'), 32);
    template    text;
    parts       text[];
    pieces      text;
    columns     text;
    expressions text[];
BEGIN
    IF coalesce(cardinality(templates), 0) NOT BETWEEN 1 AND 32 THEN
        RAISE EXCEPTION 'lockstep.watch: give between 1 and 32 templates' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    FOREACH template IN ARRAY templates LOOP
        parts := lockstep.template_parts(template);
        pieces := quote_literal(parts[1]);
        columns := '0';
        FOR i IN 2 .. cardinality(parts) BY 2 LOOP
            pieces := format('%s, %I, %L', pieces, parts[i], parts[i + 1]);
            columns := format('%s, %I', columns, parts[i]);
        END LOOP;
        expressions := expressions
            || format('CASE WHEN num_nulls(%s) = 0 THEN concat(%s) COLLATE "C" END', columns, pieces);
    END LOOP;

    PERFORM pg_advisory_xact_lock(hashtextextended(compiled, 0));
    -- The limit is one more than invalidate accepts, which is enough to make it flush.
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s() RETURNS trigger
         LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
        compiled, format($body$
        #variable_conflict use_column
        DECLARE
            "{tags}" text[] := '{*}';
        BEGIN
            BEGIN
                IF TG_OP = 'INSERT' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM new_rows LIMIT 10001);
                ELSIF TG_OP = 'UPDATE' THEN
                    "{tags}" := ARRAY(SELECT %1$s FROM old_rows UNION SELECT %1$s FROM new_rows LIMIT 10001);
                ELSIF TG_OP = 'DELETE' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM old_rows LIMIT 10001);
                END IF;
            EXCEPTION WHEN undefined_column THEN
                RAISE WARNING 'lockstep: flushing every cache, because the watch on %%.%% is out of date: %%',
                    TG_TABLE_SCHEMA, TG_TABLE_NAME, SQLERRM
                    USING HINT = 'Call lockstep.watch again with the current column names.';
            END;
            PERFORM lockstep.invalidate(VARIADIC "{tags}");
            RETURN NULL;
        END $body$, format('unnest(ARRAY[%s])', array_to_string(expressions, ', '))));
    EXECUTE format('REVOKE ALL ON FUNCTION %1$s FROM PUBLIC; GRANT EXECUTE ON FUNCTION %1$s TO %2$I', compiled, grantee);
    RETURN compiled::regproc;
END $$;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE FUNCTION lockstep.watch(tbl regclass, VARIADIC templates text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    template   text;
    parts      text[];
    compiled   regproc;
    event      text;
    transition text;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = tbl AND relkind IN ('r', 'p')) THEN
        RAISE EXCEPTION 'lockstep.watch: % is not a table', tbl USING ERRCODE = 'wrong_object_type';
    END IF;
    IF tbl = 'lockstep.log'::regclass THEN
        RAISE EXCEPTION 'lockstep.watch: the log cannot watch itself' USING ERRCODE = 'wrong_object_type';
    END IF;
    compiled := lockstep.compile_watch(templates, current_user);

    FOREACH template IN ARRAY templates LOOP
        parts := lockstep.template_parts(template);
        FOR i IN 2 .. cardinality(parts) BY 2 LOOP
            IF NOT EXISTS (SELECT FROM pg_attribute
                           WHERE attrelid = tbl AND attname = parts[i] AND attnum > 0 AND NOT attisdropped) THEN
                RAISE EXCEPTION 'lockstep.watch: table % has no column "%", which template % names',
                    tbl, parts[i], quote_literal(template) USING ERRCODE = 'undefined_column';
            END IF;
        END LOOP;
    END LOOP;

    FOR event, transition IN VALUES
        ('insert', 'REFERENCING NEW TABLE AS new_rows'),
        ('update', 'REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows'),
        ('delete', 'REFERENCING OLD TABLE AS old_rows'),
        ('truncate', '')
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER %I AFTER %s ON %s %s FOR EACH STATEMENT EXECUTE FUNCTION %s()',
            'lockstep_' || event, event, tbl, transition, compiled);
    END LOOP;
END $$;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE FUNCTION lockstep.unwatch(tbl regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    trigger_name name;
BEGIN
    FOR trigger_name IN
        SELECT tgname FROM pg_trigger
        WHERE tgrelid = tbl AND starts_with(tgfoid::regproc::text, 'lockstep.watch_')
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', trigger_name, tbl);
    END LOOP;
END $$;
-- +goose StatementEnd

REVOKE ALL ON FUNCTION lockstep.invalidate, lockstep.compile_watch FROM PUBLIC;
