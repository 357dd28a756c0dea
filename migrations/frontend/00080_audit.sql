-- The trail says which credential was used and from where, and can be searched.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 80);

-- Both are null in the rows of earlier releases.
ALTER TABLE lockstep_iam.audit ADD COLUMN credential text, ADD COLUMN source_ip inet;

-- The indexes that the trail should have and lacks. An actor may be a
-- provider's subject, and so too long for an index.
CREATE VIEW lockstep_iam.missing_audit_indexes AS
SELECT name, definition FROM (VALUES
    ('audit_by_credential', '(credential, id) WHERE credential IS NOT NULL'),
    ('audit_by_actor', '(left(actor, 256), id)'),
    ('audit_by_action', '(action, id)'),
    ('audit_by_time', '(occurred_at)')
) wanted (name, definition)
WHERE NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = to_regclass('lockstep_iam.' || name) AND indisvalid);

-- Every change writes to the trail, and would wait for this transaction. So a
-- large trail is left to the replicas, which index it concurrently.
DO $$
DECLARE
    missing record;
BEGIN
    IF pg_relation_size('lockstep_iam.audit') < 2 * 1024 * 1024 THEN
        FOR missing IN SELECT * FROM lockstep_iam.missing_audit_indexes LOOP
            EXECUTE format('CREATE INDEX %I ON lockstep_iam.audit %s', missing.name, missing.definition);
        END LOOP;
    END IF;
END $$;
