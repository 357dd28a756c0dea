-- Which credential made which, so that a leaked key's descendants can be found.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 81);

-- A row for each access key or session that another one asked for, and for each that
-- was revoked by its id. No foreign keys: a chain must outlive its links, since
-- sessions are pruned and a thief can delete a key.
CREATE TABLE lockstep_iam.lineage (
    id           text PRIMARY KEY,
    parent_id    text,
    owner        text NOT NULL,
    created_at   timestamptz NOT NULL,
    expires_at   timestamptz,
    revoked_at   timestamptz,
    last_used_at timestamptz
);
CREATE INDEX ON lockstep_iam.lineage (parent_id);
