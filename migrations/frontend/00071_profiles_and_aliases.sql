-- Records that tools expect. No decision reads them, so they are not watched.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 71);

-- Their tags are in resource_tags. A released replica deletes a role without
-- asking about its profiles, which are then left empty.
CREATE TABLE lockstep_iam.instance_profiles (
    id         text PRIMARY KEY,
    account_id text NOT NULL REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    name       text NOT NULL,
    name_key   text COLLATE "C" GENERATED ALWAYS AS (lower(name COLLATE "C")) STORED,
    path       text NOT NULL DEFAULT '/',
    role_id    text REFERENCES lockstep_iam.identities ON DELETE SET NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (account_id, name_key)
);
CREATE INDEX ON lockstep_iam.instance_profiles (role_id);

CREATE TABLE lockstep_iam.account_aliases (
    account_id text PRIMARY KEY REFERENCES lockstep_iam.accounts ON DELETE CASCADE,
    alias      text NOT NULL UNIQUE
);
