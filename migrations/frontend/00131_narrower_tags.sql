-- Sessions get a class of their own, so that pruning them costs no access key its entry.
-- A change to one account no longer drops what says which account is the default,
-- nor the tags that other accounts have for the same ARN.
-- Templates that somebody has added to these watches stay.
DO $$
DECLARE
    w record;
BEGIN
    FOR w IN
        SELECT tbl, ARRAY(SELECT t FROM unnest(lockstep.templates_of(fn)) t WHERE t NOT IN (dropped, wanted)) || wanted AS templates
        FROM (VALUES ('lockstep_iam.sessions'::regclass, 'key:{access_key_id}', 'session:{access_key_id}'),
                     ('lockstep_iam.accounts', 'installation', 'account:{id}'),
                     ('lockstep_iam.resource_tags', 'resource:{arn}', 'resource:{account_id}/{arn}')) change(tbl, dropped, wanted)
        LEFT JOIN lockstep.triggers() ON rel = tbl AND name = lockstep.marker('')
    LOOP
        PERFORM lockstep.unwatch(w.tbl);
        PERFORM lockstep.watch(w.tbl, VARIADIC w.templates);
    END LOOP;
END $$;
