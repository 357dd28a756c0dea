-- Watches keep their templates, so that one table's tags can be flushed or read through.

ALTER TABLE lockstep.watched RENAME shape TO fingerprint;
ALTER TABLE lockstep.watched
    ADD templates    text[],                          -- NULL if the watch was lost before they were kept
    ADD classes      text[]  NOT NULL DEFAULT '{*}',  -- the tags that flush all of those templates' tags
    ADD types        oid[]   NOT NULL DEFAULT '{}',   -- the users' types that the columns are made of
    ADD row_security boolean NOT NULL DEFAULT false;
CREATE INDEX watched_lost ON lockstep.watched (id) WHERE problem IS NOT NULL;
DELETE FROM lockstep.watched -- A table that has been dropped has no triggers to read templates from.
WHERE NOT EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE (nspname, relname) = (schema_name, table_name));
UPDATE lockstep.watched SET fingerprint = -1 WHERE true; -- so that each is surveyed again

-- Earlier formats kept only the expression that a list of templates was compiled to:
--
--   unnest(ARRAY[CASE WHEN num_nulls(…) = 0 THEN concat('key:', id, '', hash_record_extended(ROW(a), 0)) …, …])
--
-- This reads the templates back, and leaves them where functions/trigger.sql looks
-- for them when it compiles the function again.
DO $$
DECLARE
    compiled  record;
    token     text;
    template  text; -- NULL outside concat
    hashing   boolean;
    templates text[];
BEGIN
    FOR compiled IN
        SELECT proname, substring(prosrc,
            'TG_OP = ''INSERT'' THEN\s+"[{]tags[}]" := ARRAY[(]SELECT DISTINCT (unnest.*) FROM new_rows LIMIT 10001[)];\s+ELSIF TG_OP = ''UPDATE''') AS expression
        FROM pg_proc WHERE pronamespace = 'lockstep'::regnamespace AND proname ~ '^watch_[0-9a-f]{32}$'
    LOOP
        templates := '{}';
        FOR token IN
            SELECT hit[1] FROM regexp_matches(compiled.expression, $re$E?'(?:[^']|'')*'|"(?:[^"]|"")*"|\w+[(]?|[)]$re$, 'g') m(hit)
        LOOP
            IF token = 'concat(' THEN
                template := '';
                hashing := false;
            ELSIF template IS NULL OR token = 'hash_record_extended(' THEN
                CONTINUE;
            ELSIF token = 'ROW(' THEN
                template := template || '{hash';
                hashing := true;
            ELSIF token = ')' THEN
                templates := templates || (template || CASE WHEN hashing THEN '}' ELSE '' END);
                template := NULL;
            ELSIF token LIKE 'E''%' THEN
                template := template || replace(replace(substr(token, 3, length(token) - 3), '''''', ''''), '\\', '\');
            ELSIF token LIKE '''%' THEN
                template := template || replace(substr(token, 2, length(token) - 2), '''''', '''');
            ELSE
                template := template || '{' || (parse_ident(token))[1] || '}';
            END IF;
        END LOOP;
        IF templates = '{}' THEN
            RAISE EXCEPTION 'the function lockstep.% has been changed by hand; drop it with CASCADE, and watch its tables again', compiled.proname;
        END IF;
        EXECUTE format('CREATE OR REPLACE FUNCTION lockstep.%I() RETURNS trigger LANGUAGE plpgsql AS %L',
                       compiled.proname, '-- ' || to_json(templates) || E'\nBEGIN END');
    END LOOP;
END $$;
