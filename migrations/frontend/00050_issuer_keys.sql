-- The history of each OIDC issuer's keys, from which a replica that has just
-- started learns the retired ones, and every replica the withdrawn ones.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 50);

SELECT lockstep.unwatch('lockstep_iam.oidc_keys');
ALTER TABLE lockstep_iam.oidc_keys RENAME TO oidc_issuers;

-- Revocations of tokens issued until then have been pruned, so none of those may pass.
ALTER TABLE lockstep_iam.oidc_issuers ADD COLUMN pruned_until timestamptz;

-- It is not watched: rows come with a change to oidc_issuers, and moving fetched_at,
-- the last time that the provider gave this document, invalidates nothing.
CREATE TABLE lockstep_iam.oidc_key_history (
    issuer     text NOT NULL REFERENCES lockstep_iam.oidc_issuers ON DELETE CASCADE,
    version    bigint NOT NULL,
    document   bytea,
    is_drop    boolean NOT NULL,
    changed_at timestamptz NOT NULL,
    fetched_at timestamptz,
    PRIMARY KEY (issuer, version)
);
INSERT INTO lockstep_iam.oidc_key_history
SELECT issuer, version, document, dropped = version, to_timestamp(version / 1e6), CASE WHEN NOT unchecked THEN to_timestamp(version / 1e6) END
FROM lockstep_iam.oidc_issuers;

-- Whoever could write the keys may write their history.
DO $$
DECLARE
    replica text;
BEGIN
    FOR replica IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl) WHERE oid = 'lockstep_iam.oidc_issuers'::regclass AND privilege_type = 'UPDATE'
    LOOP
        EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON lockstep_iam.oidc_key_history TO %s', replica);
    END LOOP;
END $$;

SELECT lockstep.watch('lockstep_iam.oidc_issuers', 'jwks:{issuer}', 'oidc-issuers');
