-- +goose Up

-- A connection's owner is its account. There is no foreign key, because the
-- connections schema also installs without this one.
-- +goose StatementBegin
CREATE FUNCTION lockstep_iam.delete_connections() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    WITH deleted AS (
        DELETE FROM lockstep_credential.credentials WHERE owner = OLD.id RETURNING kind, name, definition
    )
    INSERT INTO lockstep_credential.events (occurred_at, connection_kind, connection_name, event_type, actor, idp_host, detail)
    SELECT clock_timestamp(), kind, name, 'token_deleted_admin',
           coalesce((SELECT actor FROM lockstep_iam.audit
                     WHERE account_id = OLD.id AND action = 'DeleteAccount' AND occurred_at >= now() LIMIT 1),
                    'postgres:' || session_user),
           coalesce(substring(definition->>'token_url' FROM '://([^/?]+)'), ''),
           '{"reason": "account_deleted"}'
    FROM deleted;
    RETURN NULL;
END $$;
-- +goose StatementEnd

-- Deferred, so that the audit row that names the operator has been written.
CREATE CONSTRAINT TRIGGER delete_connections AFTER DELETE ON lockstep_iam.accounts
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION lockstep_iam.delete_connections();
