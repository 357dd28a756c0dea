-- The functions and triggers of the frontend's catalog.

-- Follows the BEGIN of a write. Postgres ends the transaction if its replica goes silent,
-- since its locks would otherwise block the other replicas until TCP gave up.
CREATE OR REPLACE FUNCTION lockstep_iam.begin_write(epoch uuid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM set_config('idle_in_transaction_session_timeout', '5s', true);
    IF epoch IS NOT NULL THEN
        PERFORM lockstep.require_epoch(epoch);
    END IF;
    -- A message makes Postgres send its replies so far. By them a replica tells
    -- a wait for a lock, later in the same round trip, from a dead connection.
    RAISE INFO 'begun';
END $$;

-- Lets a replica send a check together with the statements that depend on it.
CREATE OR REPLACE FUNCTION lockstep_iam.require(holds boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF holds IS NOT TRUE THEN
        RAISE EXCEPTION 'a condition of the change does not hold' USING ERRCODE = 'LS010';
    END IF;
END $$;

-- The key of an advisory lock; internal/catalog/gates.go says who takes which.
CREATE OR REPLACE FUNCTION lockstep_iam.gate(id text) RETURNS bigint
LANGUAGE sql IMMUTABLE RETURN hashtextextended('lockstep_iam.gate ' || id, 0);

-- Waits for the transactions that a credential or its descendants have signed, and holds
-- off new ones. Each of those may add a descendant, so it looks again until none is new.
-- Locks take shared memory, so for a large family it closes the gate that all signers share.
CREATE OR REPLACE FUNCTION lockstep_iam.stop_signers(credential text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    stopped text[] := '{}';
    others  text[];
BEGIN
    PERFORM pg_advisory_xact_lock(lockstep_iam.gate('revokers')); -- Two would close gates in different orders.
    LOOP
        others := ARRAY(
            WITH RECURSIVE family (id, expires_at) AS (
                SELECT credential, NULL::timestamptz
                UNION SELECT child.* FROM family, LATERAL (SELECT id, expires_at FROM lockstep_iam.lineage WHERE parent_id = family.id OFFSET 0) child)
            SELECT id FROM family WHERE id <> ALL (stopped) AND coalesce(expires_at > now() - interval '1 day', true) LIMIT 201);
        EXIT WHEN others = '{}';
        stopped := stopped || others;
        IF cardinality(stopped) > 200 THEN
            PERFORM pg_advisory_xact_lock(lockstep_iam.gate('signers'));
            EXIT;
        END IF;
        PERFORM pg_advisory_xact_lock(lockstep_iam.gate('signer ' || id)) FROM unnest(others) id;
    END LOOP;
END $$;

GRANT EXECUTE ON FUNCTION lockstep_iam.begin_write, lockstep_iam.require, lockstep_iam.gate, lockstep_iam.stop_signers TO PUBLIC;

CREATE OR REPLACE FUNCTION lockstep_iam.pin_trust() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' OR (OLD.name, OLD.path) <> (NEW.name, NEW.path) THEN
        UPDATE lockstep_iam.trusted_principals SET pinned_id = OLD.id
        WHERE pinned_id IS NULL AND holder IN (
            'arn:aws:iam::' || OLD.account_id || ':' || OLD.kind || OLD.path || OLD.name,
            'arn:aws:sts::' || OLD.account_id || ':assumed-' || OLD.kind || '/' || OLD.name);
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER pin_trust AFTER DELETE OR UPDATE OF name, path ON lockstep_iam.identities
    FOR EACH ROW EXECUTE FUNCTION lockstep_iam.pin_trust();

-- A connection's owner is its account. There is no foreign key, because the
-- connections schema also installs without this one.
CREATE OR REPLACE FUNCTION lockstep_iam.delete_connections() RETURNS trigger LANGUAGE plpgsql AS $$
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
-- Deferred, so that the audit row that names the operator has been written.
DROP TRIGGER IF EXISTS delete_connections ON lockstep_iam.accounts;
CREATE CONSTRAINT TRIGGER delete_connections AFTER DELETE ON lockstep_iam.accounts
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION lockstep_iam.delete_connections();

-- Keeps an issuer's last 16 sets of keys, and up to 200 of the last day.
CREATE OR REPLACE FUNCTION lockstep_iam.keep_key_history() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO lockstep_iam.oidc_key_history
    SELECT NEW.issuer, NEW.version, NEW.document, NEW.dropped_version = NEW.version, now(), CASE WHEN NEW.unchecked THEN max(fetched_at) ELSE now() END
    FROM lockstep_iam.oidc_key_history WHERE issuer = NEW.issuer
    ON CONFLICT DO NOTHING;
    DELETE FROM lockstep_iam.oidc_key_history h
    USING (SELECT version, rank() OVER (ORDER BY version DESC) FROM lockstep_iam.oidc_key_history WHERE issuer = NEW.issuer) latest
    WHERE h.issuer = NEW.issuer AND h.version = latest.version AND (rank > 200 OR rank > 16 AND changed_at < now() - interval '1 day');
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER keep_key_history AFTER INSERT OR UPDATE OF version ON lockstep_iam.oidc_issuers
    FOR EACH ROW WHEN (NEW.version > 0) EXECUTE FUNCTION lockstep_iam.keep_key_history();

CREATE OR REPLACE FUNCTION lockstep_iam.end_user_tokens() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' OR NOT NEW.active THEN
        DELETE FROM lockstep_iam.sessions WHERE owner_id = OLD.user_id AND parent_id = OLD.id;
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER end_user_tokens AFTER DELETE OR UPDATE OF active ON lockstep_iam.access_keys
    FOR EACH ROW EXECUTE FUNCTION lockstep_iam.end_user_tokens();

-- The ARN under which a credential of that identity acts.
CREATE OR REPLACE FUNCTION lockstep_iam.principal_arn(account_id text, kind text, path text, name text, session_name text)
RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN coalesce(session_name, '') = '' THEN 'arn:aws:iam::' || account_id || ':' || kind || path || name
                WHEN kind = 'role' THEN 'arn:aws:sts::' || account_id || ':assumed-role/' || name || '/' || session_name
                ELSE 'arn:aws:sts::' || account_id || ':federated-user/' || session_name END
$$;

-- lockstep.signer is set for each transaction that a signed request makes, so no way
-- of issuing a credential can forget its parent.
CREATE OR REPLACE FUNCTION lockstep_iam.record_lineage() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_TABLE_NAME = 'sessions' THEN
        INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at, expires_at)
        SELECT NEW.access_key_id, current_setting('lockstep.signer'),
               lockstep_iam.principal_arn(account_id, kind, path, name, NEW.name), NEW.issued_at, NEW.expires_at
        FROM lockstep_iam.identities WHERE id = NEW.owner_id;
    ELSE
        INSERT INTO lockstep_iam.lineage (id, parent_id, owner, created_at)
        SELECT NEW.id, current_setting('lockstep.signer'), lockstep_iam.principal_arn(account_id, kind, path, name, NULL), NEW.created_at
        FROM lockstep_iam.identities WHERE id = NEW.user_id;
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER record_lineage AFTER INSERT ON lockstep_iam.access_keys FOR EACH ROW
    WHEN (current_setting('lockstep.signer', true) <> '') EXECUTE FUNCTION lockstep_iam.record_lineage();
CREATE OR REPLACE TRIGGER record_lineage AFTER INSERT ON lockstep_iam.sessions FOR EACH ROW
    WHEN (current_setting('lockstep.signer', true) <> '') EXECUTE FUNCTION lockstep_iam.record_lineage();

-- The temporary credentials that a credential obtained, and those chained from them.
CREATE OR REPLACE FUNCTION lockstep_iam.obtained_by(credential text) RETURNS SETOF text LANGUAGE sql STABLE AS $$
    WITH RECURSIVE chain (id) AS (
        SELECT credential
        UNION SELECT child.id FROM chain, LATERAL (
            SELECT id FROM lockstep_iam.lineage WHERE parent_id = chain.id AND expires_at IS NOT NULL OFFSET 0) child)
    SELECT id FROM chain WHERE id <> credential
$$;

-- Sessions end with the service token, service account or password that obtained them.
CREATE OR REPLACE FUNCTION lockstep_iam.end_obtained_sessions() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    parent text;
BEGIN
    IF TG_TABLE_NAME = 'operators' THEN
        parent := 'basic:' || OLD.name;
    ELSE
        parent := OLD.id;
    END IF;
    IF EXISTS (SELECT FROM lockstep_iam.lineage WHERE parent_id = parent) THEN
        PERFORM lockstep_iam.stop_signers(parent);
        WITH ended AS (
            DELETE FROM lockstep_iam.sessions WHERE access_key_id = ANY (ARRAY(SELECT lockstep_iam.obtained_by(parent)))
            RETURNING access_key_id)
        UPDATE lockstep_iam.lineage SET revoked_at = now() FROM ended WHERE id = access_key_id;
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER end_obtained_sessions AFTER UPDATE OF revoked_at ON lockstep_iam.service_tokens
    FOR EACH ROW WHEN (NEW.revoked_at IS NOT NULL) EXECUTE FUNCTION lockstep_iam.end_obtained_sessions();
CREATE OR REPLACE TRIGGER end_obtained_sessions AFTER UPDATE OF revoked_at ON lockstep_iam.service_accounts
    FOR EACH ROW WHEN (NEW.revoked_at IS NOT NULL) EXECUTE FUNCTION lockstep_iam.end_obtained_sessions();
CREATE OR REPLACE TRIGGER end_obtained_sessions AFTER DELETE OR UPDATE OF hashed_password ON lockstep_iam.operators
    FOR EACH ROW EXECUTE FUNCTION lockstep_iam.end_obtained_sessions();
