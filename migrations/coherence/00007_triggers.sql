INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 7);

-- A role that has the owner's rights needs no grant on a trigger function, and one would stop DROP ROLE.
DO $$
DECLARE
    f      pg_proc;
    member regrole;
BEGIN
    FOR f IN SELECT * FROM pg_proc WHERE pronamespace = 'lockstep'::regnamespace AND proname ~ '^watch_[0-9a-f]{32}$' LOOP
        FOR member IN
            SELECT grantee FROM aclexplode(f.proacl) WHERE grantee NOT IN (0, f.proowner) AND pg_has_role(grantee, f.proowner, 'USAGE')
        LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION lockstep.%I FROM %s', f.proname, member);
        END LOOP;
    END LOOP;
END $$;
