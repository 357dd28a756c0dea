-- Every installation follows AWS's rules, every session has a known origin, the
-- audit trail has its indexes, and no replica of format 1 or 2 can authenticate anyone.

-- 1. Refuse if AWS's rules would give anyone more access, unless the operator accepts that.
--
-- The check reads policies without evaluating them, so it may list a statement that
-- turns out to change nothing. Its helpers are dropped below.

-- The statements of a document. One that Postgres cannot parse yields a single NULL.
CREATE FUNCTION lockstep_iam.statements_of(document text) RETURNS SETOF jsonb LANGUAGE plpgsql STRICT AS $$
BEGIN
    RETURN QUERY SELECT jsonb_path_query(document::jsonb, '$.Statement[*]');
EXCEPTION WHEN data_exception THEN
    RETURN NEXT NULL;
END $$;

-- The strings of an element that is one string or a list of them.
CREATE FUNCTION lockstep_iam.strings_of(element jsonb) RETURNS SETOF text LANGUAGE sql AS $$
    SELECT item #>> '{}' FROM jsonb_path_query(element, '$[*]') item
$$;

-- Whether a statement is about any of the given actions.
CREATE FUNCTION lockstep_iam.covers(statement jsonb, VARIADIC actions text[]) RETURNS boolean LANGUAGE sql AS $$
    SELECT bool_or((statement ? 'Action') = EXISTS (
        SELECT FROM lockstep_iam.strings_of(coalesce(statement->'Action', statement->'NotAction')) pattern
        WHERE action ILIKE translate(regexp_replace(pattern, '[%_\\]', '\\\&', 'g'), '*?', '%_')))
    FROM unnest(actions) action
$$;

-- A statement's tests of condition keys. A test favours a missing key if it makes an
-- Allow apply, or keeps a Deny from applying, when the request lacks the key.
CREATE FUNCTION lockstep_iam.tests_of(statement jsonb) RETURNS TABLE (key text, favours_missing boolean) LANGUAGE sql AS $$
    SELECT lower(test.key), (statement->>'Effect' = 'Allow') = CASE
        WHEN operator.key ~* 'Null$' THEN test.value::text ~* 'true'
        WHEN operator.key ~* 'IfExists$|^ForAllValues' THEN true
        ELSE operator.key ~* 'Not' AND operator.key !~* '^ForAnyValue' END
    FROM jsonb_each(statement->'Condition') operator, jsonb_each(operator.value) test
$$;

DO $$
DECLARE
    -- Step 60 is part of this transaction if the database comes from format 1.
    from_format_1 boolean := EXISTS (SELECT FROM lockstep_iam.migration WHERE version_id = 60 AND tstamp = localtimestamp);
    widenings     text;
BEGIN
    IF current_setting('lockstep.accept_wider_trust', true) = 'on'
        OR NOT EXISTS (SELECT FROM lockstep_iam.installation WHERE NOT aws_rules) THEN
        RETURN;
    END IF;

    WITH identity AS (
        SELECT *, 'arn:aws:iam::' || account_id || ':' || kind || path || name AS arn FROM lockstep_iam.identities
    ), document (id, place, is_trust, body) AS (
        SELECT id, arn, true, trust_policy FROM identity WHERE kind = 'role'
        UNION ALL
        SELECT i.id, i.arn || ', inline policy ' || p.name, false, p.document
        FROM identity i JOIN lockstep_iam.inline_policies p ON p.identity_id = i.id
        UNION ALL
        SELECT p.id, 'arn:aws:iam::' || p.account_id || ':policy' || p.path || p.name, false, v.document
        FROM lockstep_iam.policies p JOIN lockstep_iam.policy_versions v ON (v.policy_id, v.version) = (p.id, p.default_version)
        UNION ALL
        SELECT NULL, 'token scope ' || name, false, policy FROM lockstep_iam.token_scopes
        UNION ALL
        SELECT NULL, 'session ' || access_key_id, false, policy FROM lockstep_iam.sessions WHERE expires_at > now()
    ), statement AS MATERIALIZED (
        SELECT id, place, is_trust, s, s->>'Effect' = 'Allow' AS allows FROM document, lockstep_iam.statements_of(body) s
    ), holding (user_id, identity_id) AS (
        SELECT id, id FROM identity WHERE kind = 'user'
        UNION ALL SELECT user_id, group_id FROM lockstep_iam.memberships
    ), user_document (user_id, id, grants) AS (
        SELECT user_id, identity_id, true FROM holding
        UNION ALL SELECT user_id, policy_id, true FROM holding JOIN lockstep_iam.attachments USING (identity_id)
        UNION ALL SELECT id, boundary_id, false FROM identity WHERE kind = 'user'
    ), tag_tester AS (
        SELECT DISTINCT user_id FROM user_document JOIN statement USING (id) WHERE s::text ILIKE '%aws:PrincipalTag/%'
    ), widening (place, effect) AS (
        SELECT place, 'the document cannot be checked' FROM statement WHERE s IS NULL

        UNION -- A name that is pinned to a deleted principal admits nobody.
        SELECT place, named || ' could assume this role without a policy of its own'
        FROM statement JOIN identity role USING (id), lockstep_iam.strings_of(s->'Principal'->'AWS') named
        WHERE is_trust AND allows AND lockstep_iam.covers(s, 'sts:AssumeRole', 'sts:TagSession', 'sts:SetSourceIdentity')
          AND (named ~ ('^arn:[^:]*:[^:]*::' || role.account_id || ':(user|role|assumed-role)/')
               OR EXISTS (SELECT FROM lockstep_iam.identities i WHERE i.id = named AND i.account_id = role.account_id))
          AND NOT EXISTS (
              SELECT FROM lockstep_iam.trusted_principals t
              WHERE (t.role_id, t.arn) = (role.id, named) AND t.pinned_id IS NOT NULL
                AND NOT EXISTS (SELECT FROM lockstep_iam.identities i WHERE i.id = t.pinned_id))

        UNION
        SELECT place, 'a web token could set the tags or the source identity of its session'
        FROM statement
        WHERE is_trust AND allows AND s->'Principal' ? 'Federated' AND lockstep_iam.covers(s, 'sts:TagSession', 'sts:SetSourceIdentity')

        UNION -- The pattern has the actions that keep the key.
        SELECT place, 'iam:PermissionsBoundary would be missing from the calls that lack it on AWS, such as CreateAccessKey'
        FROM statement
        WHERE NOT is_trust AND s::text ILIKE '%iam:PermissionsBoundary%'
          AND (s::text ILIKE '%${iam:PermissionsBoundary%'
               OR EXISTS (SELECT FROM lockstep_iam.tests_of(s) WHERE key = 'iam:permissionsboundary' AND favours_missing))
          AND (s ? 'NotAction' OR EXISTS (
              SELECT FROM lockstep_iam.strings_of(s->'Action') action
              WHERE action !~* ('^iam:((Attach|Detach|Put|Delete)(User|Role)(Policy|PermissionsBoundary)|Create(User|Role)|'
                                '(Get|Update|Delete)Role|UpdateRoleDescription|UpdateAssumeRolePolicy)$')))

        UNION
        SELECT arn, 'this user could override, in a federation token, the tags that its policies test'
        FROM tag_tester JOIN identity u ON u.id = user_id JOIN user_document d USING (user_id) JOIN statement ON statement.id = d.id
        WHERE grants AND allows
        GROUP BY arn
        HAVING bool_or(lockstep_iam.covers(s, 'sts:GetFederationToken')) AND bool_or(lockstep_iam.covers(s, 'sts:TagSession'))

        UNION
        SELECT place, key || ' was always missing, and would be set'
        FROM statement, lockstep_iam.tests_of(s)
        WHERE from_format_1 AND NOT favours_missing AND key IN (
            'aws:multifactorauthpresent', 'aws:principalisawsservice', 'aws:viaawsservice', 'aws:viaawsmcpservice',
            'aws:useragent', 'aws:referer', 'sts:roleauthorizedbyidp')

        UNION
        SELECT place, 'aws:RequestedRegion would be us-east-1 in every IAM call, whatever it was signed for'
        FROM statement, lockstep_iam.tests_of(s)
        WHERE from_format_1 AND NOT is_trust AND key = 'aws:requestedregion' AND CASE
            WHEN s ? 'NotAction' THEN NOT EXISTS (SELECT FROM lockstep_iam.strings_of(s->'NotAction') action WHERE lower(action) IN ('*', 'iam:*'))
            ELSE EXISTS (SELECT FROM lockstep_iam.strings_of(s->'Action') action WHERE action ~* '^(iam:|[^:]*[*?])') END
    )
    SELECT string_agg('  ' || place || ': ' || effect, E'\n' ORDER BY place, effect) INTO widenings FROM widening;

    IF widenings IS NOT NULL THEN
        RAISE EXCEPTION E'nothing was changed, because this release follows AWS''s rules, which would widen access here:\n%\n'
            'Change these policies with the release that you have, or accept them with `lockstep migrate --accept-wider-trust`', widenings;
    END IF;
END $$;

DROP FUNCTION lockstep_iam.statements_of, lockstep_iam.covers, lockstep_iam.tests_of, lockstep_iam.strings_of;
ALTER TABLE lockstep_iam.installation DROP aws_rules;

-- 2. Build the audit indexes that step 80 left to the replicas. One that they began
-- and did not finish is invalid. An actor may be a provider's subject, and so too
-- long for an index.
DO $$
DECLARE
    missing record;
BEGIN
    FOR missing IN SELECT * FROM lockstep_iam.missing_audit_indexes LOOP
        EXECUTE format('DROP INDEX IF EXISTS lockstep_iam.%I', missing.name);
        EXECUTE format('CREATE INDEX %I ON lockstep_iam.audit %s', missing.name, missing.definition);
    END LOOP;
    IF FOUND THEN -- The planner knows nothing of an indexed expression until then.
        ANALYZE lockstep_iam.audit;
    END IF;
END $$;
DROP VIEW lockstep_iam.missing_audit_indexes;

-- 3. Format 1 did not record which web token a session came from, so revoking that
-- token would miss the session. Such a session ends, unless the audit trail shows
-- that it was asked for by neither a web token nor another session.
DELETE FROM lockstep_iam.sessions s
WHERE web_issuer IS NULL AND NOT EXISTS (
    SELECT FROM lockstep_iam.audit
    WHERE action = 'AssumeRole' AND detail->>'access_key_id' = s.access_key_id AND actor NOT LIKE 'arn:aws:sts::%');
UPDATE lockstep_iam.sessions SET web_issuer = '', web_subject = '', web_session_id = '', web_token = '' WHERE web_issuer IS NULL;

DROP INDEX lockstep_iam.sessions_access_key_id_idx;
ALTER TABLE lockstep_iam.sessions
    ALTER web_issuer SET NOT NULL, ALTER web_subject SET NOT NULL, ALTER web_session_id SET NOT NULL, ALTER web_token SET NOT NULL;

-- 4. A replica without a lease reads Postgres for every request, so one of format 1
-- or 2 that was paused through this step could still answer. Each kind of credential
-- is therefore read through a column that such a replica cannot name.
ALTER TABLE lockstep_iam.sessions RENAME role_id TO owner_id;               -- access keys and sessions, which one query reads
ALTER TABLE lockstep_iam.operators RENAME password_hash TO hashed_password; -- passwords and console sessions
ALTER TABLE lockstep_iam.service_tokens RENAME key_id TO signing_key_id;    -- service tokens
ALTER TABLE lockstep_iam.oidc_issuers RENAME dropped TO dropped_version;    -- OIDC tokens in format 2
DROP VIEW IF EXISTS lockstep_iam.oidc_keys;                                 -- OIDC tokens in format 1
