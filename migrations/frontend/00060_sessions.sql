-- Where temporary credentials come from, when credentials were last used, and
-- which rules an installation follows.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 60);

-- parent_id is the access key that signed the call for the session. The web
-- columns describe the token that it, or the first session of its chain, was
-- exchanged for. They are empty if there was none, and web_issuer is null only in a row
-- of format 1, or one that is chained from it.
--
-- role_id may now be a user's: the row is then a session token if its name is
-- empty, and else a federation token.
ALTER TABLE lockstep_iam.sessions
    ADD COLUMN parent_id      text,
    ADD COLUMN web_issuer     text,
    ADD COLUMN web_subject    text,
    ADD COLUMN web_session_id text,
    ADD COLUMN web_token      text; -- its SHA-256, in hex
CREATE INDEX ON lockstep_iam.sessions (access_key_id) WHERE web_issuer IS NULL;
CREATE INDEX ON lockstep_iam.sessions USING hash (web_subject) WHERE web_subject <> '';
CREATE INDEX ON lockstep_iam.sessions USING hash (web_session_id) WHERE web_session_id <> '';

-- id is an access key's, or a role's, which is then its own owner. The table is
-- not watched and has no foreign keys, so that writing it invalidates nothing and
-- holds up no revocation.
CREATE TABLE lockstep_iam.last_uses (
    id       text NOT NULL,
    owner_id text NOT NULL,
    used_at  timestamptz NOT NULL,
    service  text NOT NULL,
    region   text NOT NULL,
    PRIMARY KEY (id, owner_id)
) WITH (fillfactor = 50);

-- `lockstep init` sets it. It is false in an installation that format 1 made.
ALTER TABLE lockstep_iam.installation ADD COLUMN aws_rules boolean NOT NULL DEFAULT false;
