-- The rules that `lockstep apply` has put in force. It has one row at most.
CREATE TABLE lockstep_iam.rules (
    one        boolean PRIMARY KEY DEFAULT true CHECK (one),
    -- New with each write, so that a process can say which write it has seen.
    revision   uuid NOT NULL DEFAULT gen_random_uuid(),
    -- TOML. While it is null, the row is only the first apply's intent that rules are coming.
    document   text,
    applied_at timestamptz NOT NULL DEFAULT now(),
    applied_by text NOT NULL
);
SELECT lockstep.watch('lockstep_iam.rules', 'rules');

-- Which rules each process decides by. instance is the roster's, without a foreign key:
-- a process that is cut off loses its row there, and may go on serving public routes.
CREATE TABLE lockstep_iam.rules_reports (
    instance  bigint PRIMARY KEY,
    replica   text NOT NULL,
    joined_at timestamptz NOT NULL,
    embedded  boolean NOT NULL,
    -- Empty if the process found no row in rules.
    revision  text NOT NULL,
    digests   jsonb NOT NULL,
    faults    text[]
);

-- Whoever could run a replica still can.
DO $$
DECLARE
    held record;
BEGIN
    FOR held IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS replica
        FROM pg_class, aclexplode(relacl) WHERE oid = 'lockstep_iam.access_keys'::regclass AND grantee <> relowner
    LOOP
        EXECUTE format('GRANT %s ON lockstep_iam.rules, lockstep_iam.rules_reports TO %s', held.privilege_type, held.replica);
    END LOOP;
END $$;
