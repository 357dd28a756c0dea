-- A provider's key aud means what it does on AWS, a trust policy trusts nobody who
-- does not exist, and a revocation can find the sessions of a client or a service token.

-- 1. The key aud held the token's audience, and now holds its azp if it has one.
--
-- For Google the old meaning let strangers in, so its policies take the new one, if the
-- operator accepts that. GitHub and GitLab send no azp. Every other policy keeps its
-- meaning by testing oaud.
DO $$
DECLARE
    widenings text;
BEGIN
    SELECT string_agg(DISTINCT '  ' || place, E'\n') INTO widenings FROM (
        SELECT 'arn:aws:iam::' || account_id || ':' || kind || path || name, concat(trust_policy, p.document)
        FROM lockstep_iam.identities LEFT JOIN (SELECT identity_id AS id, document FROM lockstep_iam.inline_policies) p USING (id)
        UNION ALL
        SELECT 'arn:aws:iam::' || account_id || ':policy' || path || name, document
        FROM lockstep_iam.policies JOIN lockstep_iam.policy_versions ON (policy_id, version) = (id, default_version)
    ) stored (place, document)
    WHERE document ~* 'accounts\.google\.com:aud\M';
    IF widenings IS NOT NULL AND current_setting('lockstep.accept_wider_trust', true) IS DISTINCT FROM 'on' THEN
        RAISE EXCEPTION E'nothing was changed, because accounts.google.com:aud would hold a token''s azp, as on AWS, which may widen access here:\n%\n'
            'Change these policies with the release that you have, or accept them with `lockstep migrate --accept-wider-trust`', widenings;
    END IF;
END $$;

DO $$
DECLARE
    stored record;
BEGIN
    -- Outside a trust policy, a plain word before the colon is a service's name.
    FOR stored IN SELECT * FROM (VALUES
        ('identities', 'trust_policy', '[^"{}\s]+'),
        ('inline_policies', 'document', '[^"{}\s]+[./:][^"{}\s]*'),
        ('policy_versions', 'document', '[^"{}\s]+[./:][^"{}\s]*')) place (relation, attribute, provider)
    LOOP
        -- Keys ignore letter case, but an object may not have the very same key twice.
        EXECUTE format($update$
            UPDATE lockstep_iam.%I SET %2$I = regexp_replace(%2$I, $1, CASE WHEN %2$I ~ ':oaud"' THEN '\1:oAud' ELSE '\1:oaud' END, 'gi')
            WHERE %2$I ~* ':aud'$update$, stored.relation, stored.attribute)
        USING '((?:"|\$\{ *)(?!(?:saml|accounts\.google\.com|token\.actions\.githubusercontent\.com|gitlab\.com):aud)'
            || stored.provider || '):aud(?="\s*:|\s*[,}])';
    END LOOP;
END $$;

-- 2. A name that nobody has is pinned to an id that nobody has, as if its holder had been deleted.
UPDATE lockstep_iam.trusted_principals t
SET pinned_id = CASE WHEN arn ~ '^[^/]*:user/' THEN 'AIDA' ELSE 'AROA' END || upper(left(md5(arn), 17))
WHERE pinned_id IS NULL AND arn !~ '^[^/]*:federated-user/' AND NOT EXISTS (
    SELECT FROM lockstep_iam.identities, LATERAL (VALUES
        ('arn:aws:iam::' || account_id || ':' || kind || path || name),
        ('arn:aws:sts::' || account_id || ':assumed-' || kind || '/' || name)) names (holder)
    WHERE names.holder = t.holder);

-- 3. More of the web token behind a session. A client of '*' was not recorded.
ALTER TABLE lockstep_iam.sessions
    ADD COLUMN web_client_id text NOT NULL DEFAULT '',
    ADD COLUMN web_issued_at timestamptz NOT NULL DEFAULT 'epoch';
UPDATE lockstep_iam.sessions SET web_client_id = '*' WHERE web_issuer <> '';

-- 4. What service tokens and operators have obtained, as far as the audit trail shows.
INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at)
SELECT made.id, a.credential, coalesce('arn:aws:sts::' || i.account_id || ':assumed-role/' || i.name || '/' || made.name, a.target), a.occurred_at, made.expires_at
FROM lockstep_iam.audit a
JOIN (SELECT access_key_id, owner_id, name, expires_at FROM lockstep_iam.sessions
      UNION ALL SELECT id, user_id, NULL, NULL FROM lockstep_iam.access_keys) made (id, owner_id, name, expires_at) ON made.id = a.detail->>'access_key_id'
JOIN lockstep_iam.identities i ON i.id = made.owner_id
WHERE a.action IN ('AssumeRole', 'CreateAccessKey')
  AND a.credential IN (SELECT id FROM lockstep_iam.service_tokens UNION ALL SELECT 'basic:' || name FROM lockstep_iam.operators)
ON CONFLICT DO NOTHING;
INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at)
SELECT t.id, a.id, 'arn:aws:iam::' || a.account_id || ':service-account/' || a.name, t.issued_at, t.expires_at
FROM lockstep_iam.service_tokens t JOIN lockstep_iam.service_accounts a ON a.id = t.service_account_id
WHERE t.id IN (SELECT parent_id FROM lockstep_iam.lineage)
ON CONFLICT DO NOTHING;
