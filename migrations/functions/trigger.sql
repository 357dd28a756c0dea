-- The trigger functions of watches. Each list of templates is compiled to a function of its
-- own, lockstep.watch_<hash>, because a function with fixed SQL keeps its plans, while a
-- generic one would plan on every write.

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

-- A template may end in {reads{a}{b}}. An update then logs its tag only if one of those
-- columns has changed, or the tag itself. These two return the parts, and NULL for no such ending.
CREATE OR REPLACE FUNCTION lockstep.without_reads(template text) RETURNS text
LANGUAGE sql IMMUTABLE RETURN regexp_replace(template, '[{]reads([{][^{}]*[}])+[}]$', '');

CREATE OR REPLACE FUNCTION lockstep.reads_of(template text) RETURNS text[]
LANGUAGE sql IMMUTABLE AS $$
    SELECT ARRAY(SELECT hit[1] FROM regexp_matches(ending, '[{]([^{}]+)[}]', 'g') m(hit))
    FROM substr(template, length(lockstep.without_reads(template)) + 1) ending WHERE ending <> ''
$$;

-- The expression for one template's tag. It may end in {hash{a}{b}}: the hash of those
-- columns by their types' own functions, which is the same for values that are equal.
CREATE OR REPLACE FUNCTION lockstep.tag_expression(template text) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    head    constant text := lockstep.without_reads(template);
    ending  constant text := '[{]hash((?:[{][^{}]+[}]){1,32})[}]$';
    parts   text[] := lockstep.template_parts(regexp_replace(head, ending, ''));
    pieces  text   := quote_literal(parts[1]);
    columns text   := '0';
    hashed  text;
BEGIN
    FOR i IN 2 .. cardinality(parts) BY 2 LOOP
        pieces := format('%s, %I, %L', pieces, parts[i], parts[i + 1]);
        columns := format('%s, %I', columns, parts[i]);
    END LOOP;
    SELECT string_agg(quote_ident(hit[1]), ', ') INTO hashed FROM regexp_matches(substring(head, ending), '[^{}]+', 'g') m(hit);
    RETURN format('CASE WHEN num_nulls(%s) = 0 THEN concat(%s) COLLATE "C" END',
                  concat_ws(', ', columns, hashed), concat_ws(', ', pieces, 'hash_record_extended(ROW(' || hashed || '), 0)'));
END $$;

CREATE OR REPLACE FUNCTION lockstep.tags_expression(templates text[]) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT format('unnest(ARRAY[%s])', string_agg(lockstep.tag_expression(t), ', ' ORDER BY n)) FROM unnest(templates) WITH ORDINALITY u(t, n)
$$;

-- The query for the tags of an update, given its old rows and its new ones. Rows that are in
-- both cancel out. They are compared as text, since some types have no equality, and others
-- one that calls different values equal.
CREATE OR REPLACE FUNCTION lockstep.update_query(templates text[], old_rows text, new_rows text) RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN count(reads) = 0 THEN format('SELECT %1$s FROM %2$s UNION SELECT %1$s FROM %3$s', tags, old_rows, new_rows)
           ELSE format('SELECT DISTINCT tag FROM (SELECT %1$s, unnest(ARRAY[%4$s]), -1 FROM %2$s UNION ALL SELECT %1$s, unnest(ARRAY[%5$s]), 1 FROM %3$s)
                        sides(tag, image, side) GROUP BY tag, image HAVING sum(side) <> 0',
                       tags, old_rows, new_rows, string_agg(coalesce(image, $q$'old'$q$), ', ' ORDER BY n), string_agg(coalesce(image, $q$'new'$q$), ', ' ORDER BY n))
           END
    FROM lockstep.tags_expression(templates) tags, unnest(templates) WITH ORDINALITY t(template, n), lockstep.reads_of(template) r(reads),
         LATERAL (SELECT format('concat(ROW(%s)) COLLATE "C"', string_agg(quote_ident(name), ', ')) FROM unnest(reads) name) i(row_text),
         LATERAL (SELECT CASE WHEN reads IS NOT NULL THEN row_text END) c(image)
    GROUP BY tags
$$;

-- The tags that flush all that some templates could give. A constant stands for itself.
CREATE OR REPLACE FUNCTION lockstep.classes_of(templates text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(array_agg(DISTINCT coalesce(substring(t, '^[^:{]*:'), substring(t, '^[^{]*$'), '*')), '{*}') FROM unnest(templates) t
$$;

CREATE OR REPLACE FUNCTION lockstep.compiled_name(templates text[]) RETURNS text
LANGUAGE sql STABLE
RETURN 'lockstep.watch_' || left(encode(sha256(textsend(templates::text)), 'hex'), 32);

-- The first line of a trigger function has its templates, so every dump carries them.
CREATE OR REPLACE FUNCTION lockstep.templates_of(compiled oid) RETURNS text[]
LANGUAGE sql STABLE AS $$
    SELECT ARRAY(SELECT json_array_elements_text(substr(split_part(prosrc, E'\n', 1), 4)::json)) FROM pg_proc WHERE oid = compiled
$$;

-- Counts the rows that a transaction logs one by one for a watch, in a setting. After
-- 10,000 it logs the watch's classes, and from then on reports true. A writer can change
-- the setting, so that flush is believed only where the log has it. That is looked up for
-- every later row, so it must go by place and not through the transaction's other rows.
CREATE OR REPLACE FUNCTION lockstep.flushed_instead(setting text, classes text[]) RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off SET enable_indexscan = off SET enable_bitmapscan = off AS $$
DECLARE
    noted text := current_setting(setting, true);
BEGIN
    IF noted ~ '^[{]("[(]\d{1,9},\d{1,4}[)]",?){1,32}[}]$' THEN
        IF classes <@ ARRAY(SELECT tag FROM lockstep.log WHERE ctid = ANY (noted::tid[]) AND xid = pg_current_xact_id()) THEN
            RETURN true;
        END IF;
    END IF;
    IF noted = '10000' THEN
        WITH logged AS (INSERT INTO lockstep.log (tag) SELECT unnest(classes) RETURNING ctid AS place)
        SELECT array_agg(place) INTO noted FROM logged;
    ELSE
        noted := CASE WHEN noted ~ '^\d{1,4}$' THEN noted::int + 1 ELSE 1 END;
    END IF;
    noted := set_config(setting, noted, true);
    RETURN false;
END $$;

-- A trigger that is attached without its transition tables finds these, which come before
-- the caller's temporary schema. A view there would run with this schema's owner's rights.
CREATE OR REPLACE VIEW lockstep.new_rows AS SELECT WHERE false;
CREATE OR REPLACE VIEW lockstep.old_rows AS SELECT WHERE false;

-- Defines the trigger function for a list of templates.
--
-- That function runs with the rights of this schema's owner on other roles' tables. So
-- everything in it is quoted, and values become text through concat, which calls no cast
-- that a user could define. It fixes every setting that changes how a value prints.
--
-- A row's tags are planned each time: a kept plan would outlive ALTER TABLE.
CREATE OR REPLACE FUNCTION lockstep.define_watch(compiled text, templates text[]) RETURNS void
LANGUAGE plpgsql SET standard_conforming_strings = on AS $$
DECLARE
    tags text := lockstep.tags_expression(templates);
BEGIN
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
         SET search_path = pg_catalog, lockstep, pg_temp SET TimeZone = ''UTC'' SET DateStyle = ''ISO'' SET IntervalStyle = postgres
         SET bytea_output = hex SET extra_float_digits = 1 SET lc_monetary = ''C'' SET quote_all_identifiers = off AS %L',
        compiled, format($body$-- %3$s
        #variable_conflict use_column
        DECLARE
            "{classes}" constant text[] := %4$L;
            "{tags}"    text[] := "{classes}";
        BEGIN
            IF TG_LEVEL = 'ROW' THEN
                IF lockstep.flushed_instead(%5$L, "{classes}") THEN
                    RETURN NULL;
                END IF;
            END IF;
            BEGIN
                IF TG_LEVEL = 'ROW' AND TG_OP = 'UPDATE' THEN
                    EXECUTE %7$L INTO "{tags}" USING OLD, NEW;
                ELSIF TG_LEVEL = 'ROW' THEN
                    EXECUTE %2$L INTO "{tags}" USING coalesce(OLD, NEW);
                ELSIF TG_OP = 'INSERT' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM new_rows LIMIT 10001);
                ELSIF TG_OP = 'UPDATE' THEN
                    "{tags}" := ARRAY(%6$s LIMIT 10001);
                ELSIF TG_OP = 'DELETE' THEN
                    "{tags}" := ARRAY(SELECT DISTINCT %1$s FROM old_rows LIMIT 10001);
                ELSIF TG_NAME LIKE '%%truncate' AND current_setting('transaction_isolation') = 'read committed' THEN
                    PERFORM lockstep.review_watches(); -- TRUNCATE changes the fingerprint, and a node would flush again for that
                END IF;
            EXCEPTION WHEN undefined_column OR undefined_function OR program_limit_exceeded THEN
                RAISE WARNING 'lockstep: flushing all tags of the watch on %%.%%, because it is out of date: %%',
                    TG_TABLE_SCHEMA, TG_TABLE_NAME, SQLERRM
                    USING HINT = 'Call lockstep.watch again with the current column names, after lockstep.unwatch if a template is obsolete.';
            END;
            IF "{tags}" <> '{}' THEN
                PERFORM lockstep.invalidate(VARIADIC CASE WHEN cardinality("{tags}") > 10000 THEN "{classes}" ELSE "{tags}" END);
            END IF;
            RETURN NULL;
        END $body$,
        tags, format('SELECT ARRAY(SELECT DISTINCT %s FROM (SELECT ($1).*) "{row}")', tags),
        to_json(templates), lockstep.classes_of(templates), compiled, lockstep.update_query(templates, 'old_rows', 'new_rows'),
        format('SELECT ARRAY(%s)', lockstep.update_query(templates, '(SELECT ($1).*) "{row}"', '(SELECT ($2).*) "{row}"'))));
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

-- Returns the trigger function for a list of templates, and lets the role attach it.
CREATE OR REPLACE FUNCTION lockstep.compile_watch(templates text[], grantee name) RETURNS regproc
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    compiled text := lockstep.compiled_name(templates);
BEGIN
    IF coalesce(cardinality(templates), 0) NOT BETWEEN 1 AND 32 OR array_ndims(templates) > 1 THEN
        RAISE EXCEPTION 'lockstep.watch: give between 1 and 32 templates' USING ERRCODE = 'invalid_parameter_value';
    END IF;
    IF to_regproc(compiled) IS NULL THEN
        PERFORM pg_advisory_xact_lock(hashtextextended(compiled, 0));
        PERFORM lockstep.define_watch(compiled, templates);
    END IF;
    PERFORM lockstep.let_attach(compiled::regproc, grantee);
    RETURN compiled::regproc;
END $$;

-- The functions compiled so far get today's body.
SELECT lockstep.define_watch('lockstep.' || proname, lockstep.templates_of(oid))
FROM pg_proc WHERE pronamespace = 'lockstep'::regnamespace AND proname ~ '^watch_[0-9a-f]{32}$';

REVOKE ALL ON FUNCTION lockstep.flushed_instead, lockstep.define_watch, lockstep.let_attach, lockstep.compile_watch FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep.template_parts, lockstep.without_reads, lockstep.reads_of, lockstep.tag_expression,
    lockstep.classes_of, lockstep.compiled_name, lockstep.templates_of
TO PUBLIC;
