-- Which master keys each process has, so that `lockstep reseal` can wait for all of them.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 90);

-- A key appears only as its mark, the one-way id that every value sealed under it
-- starts with. instance is the roster's, without a foreign key: a process that was
-- cut off loses its row there and comes back under the same number.
CREATE TABLE lockstep_iam.keyrings (
    instance    bigint PRIMARY KEY,
    seals_with  bytea NOT NULL,
    opens       bytea[] NOT NULL,
    declared_at timestamptz NOT NULL DEFAULT now()
);
