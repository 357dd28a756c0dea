-- The revocations that went through the witnesses and have been stored. Every replica that had one
-- tries to store it, and a second time could undo a reactivation.
CREATE TABLE lockstep_iam.stored_notices (id text PRIMARY KEY);

-- Whoever could run a replica still can.
DO $$
DECLARE
    replica text;
BEGIN
    FOR replica IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END FROM pg_class, aclexplode(relacl)
        WHERE oid = 'lockstep_iam.audit'::regclass AND grantee <> relowner AND privilege_type = 'INSERT'
    LOOP
        EXECUTE format('GRANT SELECT, INSERT ON lockstep_iam.stored_notices TO %s', replica);
    END LOOP;
END $$;
