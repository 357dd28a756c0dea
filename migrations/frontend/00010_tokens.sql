-- The key that still has its private part signs. The others only verify.
CREATE TABLE lockstep_iam.signing_keys (
    id          text PRIMARY KEY,
    public_key  bytea NOT NULL,
    private_key bytea,
    created_at  timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX ON lockstep_iam.signing_keys ((true)) WHERE private_key IS NOT NULL;

-- The scopes that operators have added.
CREATE TABLE lockstep_iam.token_scopes (
    name                text PRIMARY KEY,
    description         text NOT NULL,
    policy              text NOT NULL,
    default_ttl_seconds bigint NOT NULL,
    max_ttl_seconds     bigint NOT NULL,
    refreshes           boolean NOT NULL
);

-- added_scope repeats scope unless that is built in; once it is null, a new
-- scope of the same name revives nothing. user_id has no foreign key, so that
-- the record outlives the user. executor_id is set on the accounts that an
-- executor made, one for each execution token.
CREATE TABLE lockstep_iam.service_accounts (
    id            text PRIMARY KEY,
    account_id    text NOT NULL REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    name          text NOT NULL,
    scope         text NOT NULL,
    added_scope   text REFERENCES lockstep_iam.token_scopes ON DELETE SET NULL,
    description   text NOT NULL,
    metadata      json NOT NULL,
    ttl_seconds   bigint NOT NULL,
    user_id       text,
    execution_id  text,
    executor_id   text REFERENCES lockstep_iam.service_accounts ON DELETE CASCADE,
    created_at    timestamptz NOT NULL DEFAULT now(),
    created_by    text NOT NULL,
    revoked_at    timestamptz,
    revoked_by    text NOT NULL DEFAULT '',
    revoke_reason text NOT NULL DEFAULT ''
);
CREATE UNIQUE INDEX ON lockstep_iam.service_accounts (lower(name COLLATE "C")) WHERE revoked_at IS NULL;
CREATE INDEX ON lockstep_iam.service_accounts (account_id, execution_id);
CREATE INDEX ON lockstep_iam.service_accounts (executor_id) WHERE executor_id IS NOT NULL;

-- A token works only while it has a row here that is not revoked, so deleting
-- rows, by whatever means, can never bring one back. The token itself is not
-- stored. parent_id is the token that it was refreshed from or issued by.
CREATE TABLE lockstep_iam.service_tokens (
    id                 text PRIMARY KEY,
    service_account_id text NOT NULL REFERENCES lockstep_iam.service_accounts ON DELETE CASCADE,
    parent_id          text,
    key_id             text NOT NULL,
    last_four          text NOT NULL,
    issued_at          timestamptz NOT NULL,
    expires_at         timestamptz NOT NULL,
    revoked_at         timestamptz,
    revoked_by         text NOT NULL DEFAULT '',
    revoke_reason      text NOT NULL DEFAULT ''
);
CREATE INDEX ON lockstep_iam.service_tokens (service_account_id, expires_at);
CREATE INDEX ON lockstep_iam.service_tokens (parent_id) WHERE parent_id IS NOT NULL;

-- What the fleet last saw of an OIDC issuer's keys: an oidc.SharedKeys.
CREATE TABLE lockstep_iam.oidc_keys (
    issuer    text PRIMARY KEY,
    document  bytea,
    version   bigint NOT NULL,
    dropped   bigint NOT NULL DEFAULT 0,
    unchecked boolean NOT NULL DEFAULT false
);

SELECT lockstep.watch('lockstep_iam.signing_keys', 'signing-keys');
SELECT lockstep.watch('lockstep_iam.token_scopes', 'token-scope:{name}');
SELECT lockstep.watch('lockstep_iam.service_accounts', 'service-account:{id}');
SELECT lockstep.watch('lockstep_iam.service_tokens', 'service-token:{id}');
SELECT lockstep.watch('lockstep_iam.oidc_keys', 'jwks:{issuer}');
