-- A row for each revocation and reactivation. Replicas remember the rows, and write
-- again those that a failover or a restore has lost.
CREATE TABLE lockstep_iam.revocations (
    id          uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    kind        text NOT NULL CHECK (kind IN
        ('access_key', 'session', 'console_session', 'service_token', 'service_account', 'oidc', 'operator', 'password')),
    change      text NOT NULL CHECK (change IN ('deleted', 'revoked', 'reactivated')),
    subject     text NOT NULL,
    -- What tells the subject from a later one of the same name, and what a replay must write.
    detail      jsonb NOT NULL,
    recorded_at timestamptz NOT NULL,
    -- A week later, or sooner if the subject would have expired by then.
    keep_until  timestamptz NOT NULL,
    -- The transaction that wrote the row, by which replicas find the new ones.
    xid         xid8 NOT NULL DEFAULT pg_current_xact_id(),
    -- Both are null unless a replica wrote the row again. had_effect is false if the
    -- subject was gone, revoked already or reactivated later.
    replayed_at timestamptz,
    had_effect  boolean
);
CREATE INDEX ON lockstep_iam.revocations (xid);
CREATE INDEX ON lockstep_iam.revocations (keep_until);
CREATE INDEX ON lockstep_iam.revocations (subject, recorded_at);
CREATE INDEX ON lockstep_iam.revocations (replayed_at) WHERE replayed_at IS NOT NULL;

-- Deleting a user ends the tokens that act as that user.
CREATE INDEX ON lockstep_iam.service_accounts (user_id) WHERE user_id IS NOT NULL;

-- Whoever could run a replica still can.
DO $$
DECLARE
    held record;
BEGIN
    FOR held IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS replica
        FROM pg_class, aclexplode(relacl) WHERE oid = 'lockstep_iam.access_keys'::regclass AND grantee <> relowner
    LOOP
        EXECUTE format('GRANT %s ON lockstep_iam.revocations TO %s', held.privilege_type, held.replica);
    END LOOP;
END $$;
