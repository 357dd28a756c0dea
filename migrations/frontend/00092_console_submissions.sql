INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 92);

-- Digests of the console's forms that must not run again when a browser resends them.
CREATE TABLE lockstep_iam.console_submissions (
    digest  bytea PRIMARY KEY,
    sent_at timestamptz NOT NULL DEFAULT now()
);
