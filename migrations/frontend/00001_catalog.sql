-- One row. key_check is a known text under the master key, so that a wrong key
-- is noticed before anything else is sealed. default_account_id is null until
-- `lockstep init` and has no foreign key: deleting that account must not make
-- another one the default.
CREATE TABLE lockstep_iam.installation (
    singleton          boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    key_check          bytea NOT NULL,
    default_account_id text
);

CREATE TABLE lockstep_iam.operators (
    name          text PRIMARY KEY,
    password_hash text NOT NULL,
    created_at    timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE lockstep_iam.accounts (
    id         text PRIMARY KEY CHECK (id ~ '^[0-9]{12}$'),
    name       text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE lockstep_iam.policies (
    id              text PRIMARY KEY,
    account_id      text NOT NULL REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    name            text NOT NULL,
    name_key        text COLLATE "C" GENERATED ALWAYS AS (lower(name COLLATE "C")) STORED,
    path            text NOT NULL DEFAULT '/',
    description     text NOT NULL DEFAULT '',
    default_version integer NOT NULL DEFAULT 1,
    last_version    integer NOT NULL DEFAULT 1,
    created_at      timestamptz NOT NULL DEFAULT now(),
    updated_at      timestamptz NOT NULL DEFAULT now(),
    UNIQUE (account_id, name_key)
);

CREATE TABLE lockstep_iam.policy_versions (
    policy_id  text NOT NULL REFERENCES lockstep_iam.policies ON DELETE CASCADE,
    version    integer NOT NULL,
    document   text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (policy_id, version)
);

-- Users, groups and roles. Everything refers to them by id, which is never
-- reused, so a namesake inherits nothing.
CREATE TABLE lockstep_iam.identities (
    id                  text PRIMARY KEY,
    account_id          text NOT NULL REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    kind                text NOT NULL CHECK (kind IN ('user', 'group', 'role')),
    name                text NOT NULL,
    name_key            text COLLATE "C" GENERATED ALWAYS AS (lower(name COLLATE "C")) STORED,
    path                text NOT NULL DEFAULT '/',
    -- Deferred, so that deleting an account may remove its rows in any order.
    boundary_id         text REFERENCES lockstep_iam.policies DEFERRABLE INITIALLY DEFERRED,
    description         text NOT NULL DEFAULT '',
    trust_policy        text CHECK ((kind = 'role') = (trust_policy IS NOT NULL)),
    max_session_seconds integer NOT NULL DEFAULT 3600,
    created_at          timestamptz NOT NULL DEFAULT now(),
    UNIQUE (account_id, kind, name_key)
);
CREATE INDEX ON lockstep_iam.identities (boundary_id) WHERE boundary_id IS NOT NULL;

-- The users, roles and sessions that a role's trust policy names by ARN. An ARN
-- means whoever holds it until that principal is deleted or renamed. From then
-- on it means pinned_id, so that the next holder of the name is not trusted.
CREATE TABLE lockstep_iam.trusted_principals (
    role_id   text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    arn       text NOT NULL,
    -- The ARN without a session's name.
    holder    text GENERATED ALWAYS AS (regexp_replace(arn, '^(arn:aws:sts::\d+:assumed-role/[^/]+)/.*', '\1')) STORED,
    pinned_id text,
    PRIMARY KEY (role_id, arn)
);
CREATE INDEX ON lockstep_iam.trusted_principals (holder);

CREATE TABLE lockstep_iam.memberships (
    user_id  text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    group_id text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    PRIMARY KEY (user_id, group_id)
);
CREATE INDEX ON lockstep_iam.memberships (group_id);

CREATE TABLE lockstep_iam.inline_policies (
    identity_id text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    name        text NOT NULL,
    name_key    text COLLATE "C" GENERATED ALWAYS AS (lower(name COLLATE "C")) STORED,
    document    text NOT NULL,
    PRIMARY KEY (identity_id, name_key)
);

CREATE TABLE lockstep_iam.attachments (
    identity_id text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    policy_id   text NOT NULL REFERENCES lockstep_iam.policies ON DELETE CASCADE,
    PRIMARY KEY (identity_id, policy_id)
);
CREATE INDEX ON lockstep_iam.attachments (policy_id);

CREATE TABLE lockstep_iam.identity_tags (
    identity_id text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    key         text NOT NULL,
    value       text NOT NULL,
    PRIMARY KEY (identity_id, key)
);

-- Tags of everything that is not a user or a role, such as DynamoDB tables.
CREATE TABLE lockstep_iam.resource_tags (
    account_id text NOT NULL REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    arn        text NOT NULL,
    key        text NOT NULL,
    value      text NOT NULL,
    PRIMARY KEY (account_id, arn, key)
);

CREATE TABLE lockstep_iam.access_keys (
    id         text PRIMARY KEY,
    user_id    text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    secret     bytea NOT NULL,
    active     boolean NOT NULL DEFAULT true,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON lockstep_iam.access_keys (user_id);

-- Temporary credentials. policy and policy_ids are the session policies;
-- context holds further condition keys, such as a web identity's claims.
CREATE TABLE lockstep_iam.sessions (
    access_key_id text PRIMARY KEY,
    role_id       text NOT NULL REFERENCES lockstep_iam.identities ON DELETE CASCADE,
    name          text NOT NULL,
    secret        bytea NOT NULL,
    token_sha256  bytea NOT NULL,
    policy        text,
    policy_ids    text[] NOT NULL DEFAULT '{}',
    tags          jsonb NOT NULL DEFAULT '{}',
    context       jsonb NOT NULL DEFAULT '{}',
    issued_at     timestamptz NOT NULL DEFAULT now(),
    expires_at    timestamptz NOT NULL
);
CREATE INDEX ON lockstep_iam.sessions (role_id);
CREATE INDEX ON lockstep_iam.sessions (expires_at);

-- No foreign keys: the trail outlives what it describes.
CREATE TABLE lockstep_iam.audit (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    occurred_at timestamptz NOT NULL DEFAULT now(),
    actor       text NOT NULL,
    action      text NOT NULL,
    account_id  text NOT NULL,
    target      text NOT NULL,
    detail      jsonb NOT NULL
);
CREATE INDEX ON lockstep_iam.audit (account_id, id);

-- internal/catalog/cachetags.go spells the same tags for the caches.
SELECT lockstep.watch('lockstep_iam.installation', 'installation');
SELECT lockstep.watch('lockstep_iam.operators', 'operator:{name}');
SELECT lockstep.watch('lockstep_iam.accounts', 'account:{id}');
SELECT lockstep.watch('lockstep_iam.policies', 'policy:{id}');
SELECT lockstep.watch('lockstep_iam.policy_versions', 'policy:{policy_id}');
SELECT lockstep.watch('lockstep_iam.identities', 'identity:{id}', 'name:{account_id}/{kind}/{name_key}');
SELECT lockstep.watch('lockstep_iam.memberships', 'groups:{user_id}');
SELECT lockstep.watch('lockstep_iam.inline_policies', 'grants:{identity_id}');
SELECT lockstep.watch('lockstep_iam.attachments', 'grants:{identity_id}');
SELECT lockstep.watch('lockstep_iam.identity_tags', 'tags:{identity_id}');
SELECT lockstep.watch('lockstep_iam.resource_tags', 'resource:{arn}');
SELECT lockstep.watch('lockstep_iam.access_keys', 'key:{id}');
SELECT lockstep.watch('lockstep_iam.sessions', 'key:{access_key_id}');
