CREATE SCHEMA IF NOT EXISTS lockstep_credential;

-- One row for each token that the fleet shares. An OAuth connection has a kind
-- and a definition; a token minted by the application's own function has neither.
CREATE TABLE lockstep_credential.credentials (
    kind          text NOT NULL,
    name          text NOT NULL,
    owner         text NOT NULL DEFAULT '',
    definition    jsonb,
    client_secret bytea,                       -- sealed
    created_at    timestamptz NOT NULL DEFAULT now(),
    updated_at    timestamptz NOT NULL DEFAULT now(),

    token         bytea,                       -- sealed; NULL when there is none
    version       uuid NOT NULL DEFAULT gen_random_uuid(), -- changes with the token
    expires_at    timestamptz,
    refresh_at    timestamptz,                 -- the next mint in the background; NULL for none

    -- The breaker.
    failures      integer NOT NULL DEFAULT 0,
    last_error    text NOT NULL DEFAULT '',
    retry_at      timestamptz,                 -- no mint before this, even on demand

    -- The right to mint.
    claim         uuid,
    claimed_until timestamptz,
    contested     boolean NOT NULL DEFAULT false, -- the claim lapsed and its holder has had notice

    PRIMARY KEY (kind, name)
);

SELECT lockstep.watch('lockstep_credential.credentials', 'credential:{kind}/{name}');

-- Authorization-code flows that have begun and not come back.
CREATE TABLE lockstep_credential.flows (
    state_hash   bytea PRIMARY KEY,
    kind         text NOT NULL,
    name         text NOT NULL,
    verifier     bytea NOT NULL,               -- sealed
    redirect_url text NOT NULL,
    actor        text NOT NULL,
    expires_at   timestamptz NOT NULL,
    used         boolean NOT NULL DEFAULT false,
    FOREIGN KEY (kind, name) REFERENCES lockstep_credential.credentials ON DELETE CASCADE
);

CREATE INDEX ON lockstep_credential.flows (kind, name);

-- No foreign key: history outlives its connection.
CREATE TABLE lockstep_credential.events (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    occurred_at     timestamptz NOT NULL,
    connection_kind text NOT NULL,
    connection_name text NOT NULL,
    event_type      text NOT NULL,
    actor           text NOT NULL,
    idp_host        text NOT NULL,
    detail          jsonb NOT NULL
);

CREATE INDEX ON lockstep_credential.events (connection_kind, connection_name, occurred_at DESC, id DESC);
CREATE INDEX ON lockstep_credential.events (occurred_at);
