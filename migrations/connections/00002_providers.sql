-- What providers need beyond RFC 6749, and the cooldown after a refusal.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_credential', 2);

ALTER TABLE lockstep_credential.credentials
    -- More of the definition. An earlier release rewrites that column whole, and leaves this one alone.
    ADD options        jsonb   NOT NULL DEFAULT '{}',
    ADD refusals       integer NOT NULL DEFAULT 0,     -- those in a row that caused a mint
    ADD cooldown_until timestamptz;                    -- no refusal causes another before this

ALTER TABLE lockstep_credential.flows ADD checks_issuer boolean NOT NULL DEFAULT false; -- set by whoever uses the state
