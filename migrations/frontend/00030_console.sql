-- Nothing here is cached, so nothing here is watched.

-- password_sha256 is a digest of the operator's password hash at sign-in. A
-- session is good only while the two agree, however the password is changed.
CREATE TABLE lockstep_iam.console_sessions (
    token_sha256    bytea PRIMARY KEY,
    operator        text NOT NULL REFERENCES lockstep_iam.operators ON DELETE CASCADE,
    password_sha256 bytea NOT NULL,
    expires_at      timestamptz NOT NULL
);

-- Sign-in attempts that have not succeeded, in fixed windows. A bucket is a
-- digest, because people type passwords into name fields.
CREATE TABLE lockstep_iam.console_attempts (
    bucket    bytea PRIMARY KEY,
    attempts  integer NOT NULL,
    resets_at timestamptz NOT NULL
);

-- Each replica's last answer to a console page that asked for its counters.
CREATE UNLOGGED TABLE lockstep_iam.console_reports (
    replica_id  text PRIMARY KEY,
    reported_at timestamptz NOT NULL,
    body        bytea NOT NULL
);
