-- Recording revocations, however they are made, and making them again after a loss.

-- Tells replicas to fetch the transaction's rows. The table has no watch, since one tag is
-- enough for any number of statements, and pruning concerns nobody.
CREATE OR REPLACE FUNCTION lockstep_iam.announce_revocations() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('lockstep.announced', true) IS DISTINCT FROM pg_current_xact_id()::text THEN
        PERFORM lockstep.invalidate('revocations:new'), set_config('lockstep.announced', pg_current_xact_id()::text, true);
    END IF;
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER announce_revocations AFTER INSERT ON lockstep_iam.revocations
    FOR EACH ROW EXECUTE FUNCTION lockstep_iam.announce_revocations();
ALTER TABLE lockstep_iam.revocations ENABLE ALWAYS TRIGGER announce_revocations;

-- A subject that has expired gets no row. One subject's rows are in order even if the
-- clock steps back. The hour is for replicas whose clocks are behind the database's.
CREATE OR REPLACE FUNCTION lockstep_iam.record_revocation(
    its_kind text, its_change text, its_subject text, its_detail jsonb DEFAULT '{}', expires_at timestamptz DEFAULT 'infinity')
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO lockstep_iam.revocations (kind, change, subject, detail, recorded_at, keep_until)
    SELECT its_kind, its_change, its_subject, its_detail, at, least(at + interval '168 hours', expires_at + interval '1 hour')
    FROM (SELECT greatest(clock_timestamp(), max(recorded_at) + interval '1 microsecond') FROM lockstep_iam.revocations
          WHERE subject = its_subject) latest (at)
    WHERE expires_at > clock_timestamp();
END $$;

CREATE OR REPLACE FUNCTION lockstep_iam.digest_of_password(hashed_password text) RETURNS text
LANGUAGE sql STABLE RETURN encode(sha256(convert_to(hashed_password, 'UTF8')), 'hex');

-- In a deletion, every field of NEW is null.
CREATE OR REPLACE FUNCTION lockstep_iam.note_revocation() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    deleted constant boolean := TG_OP = 'DELETE';
    change  text := CASE WHEN deleted THEN 'deleted' ELSE 'revoked' END;
BEGIN
    IF current_setting('lockstep.replaying', true) = 'on' THEN
        RETURN NULL;
    END IF;
    CASE TG_TABLE_NAME
    WHEN 'access_keys' THEN
        IF NEW.active IS DISTINCT FROM OLD.active THEN
            PERFORM lockstep_iam.record_revocation('access_key', CASE WHEN NEW.active THEN 'reactivated' ELSE change END, OLD.id,
                jsonb_build_object('created', extract(epoch FROM OLD.created_at)));
        END IF;
    WHEN 'sessions' THEN
        IF deleted OR NEW.expires_at <= clock_timestamp() THEN
            PERFORM lockstep_iam.record_revocation('session', change, OLD.access_key_id, expires_at => OLD.expires_at);
        END IF;
    WHEN 'console_sessions' THEN
        IF deleted OR NEW.expires_at <= clock_timestamp() THEN
            PERFORM lockstep_iam.record_revocation('console_session', change, encode(OLD.token_sha256, 'hex'), expires_at => OLD.expires_at);
        END IF;
    WHEN 'service_tokens' THEN
        IF (OLD.revoked_at IS NULL) <> (NEW.revoked_at IS NULL AND coalesce(NEW.expires_at > clock_timestamp(), false)) THEN
            PERFORM lockstep_iam.record_revocation('service_token', CASE WHEN OLD.revoked_at IS NULL THEN change ELSE 'reactivated' END, OLD.id,
                jsonb_build_object('by', NEW.revoked_by, 'reason', NEW.revoke_reason), OLD.expires_at);
        ELSIF NEW.revoked_at IS NULL AND NEW.rotated_at IS NOT NULL THEN
            PERFORM lockstep_iam.record_revocation('service_token', change, OLD.id, jsonb_build_object('until', NEW.expires_at), OLD.expires_at);
        END IF;
    WHEN 'service_accounts' THEN
        IF OLD.added_scope IS NOT NULL AND NEW.added_scope IS NULL THEN -- Without its scope it never works again.
            change := 'deleted';
        END IF;
        IF (OLD.revoked_at IS NULL) <> (NEW.revoked_at IS NULL AND change <> 'deleted') THEN
            -- An execution's account is of no use once its token has expired.
            PERFORM lockstep_iam.record_revocation('service_account', CASE WHEN OLD.revoked_at IS NULL THEN change ELSE 'reactivated' END, OLD.id,
                jsonb_build_object('by', NEW.revoked_by, 'reason', NEW.revoke_reason),
                CASE WHEN OLD.executor_id IS NULL THEN 'infinity'
                     ELSE (SELECT max(expires_at) FROM lockstep_iam.service_tokens WHERE service_account_id = OLD.id) END);
        END IF;
    WHEN 'identities' THEN
        PERFORM lockstep_iam.record_revocation('service_account', change, id)
        FROM lockstep_iam.service_accounts WHERE user_id = OLD.id AND revoked_at IS NULL;
    WHEN 'signing_keys' THEN
        PERFORM lockstep_iam.record_revocation('service_token', change, id, expires_at => expires_at)
        FROM lockstep_iam.service_tokens WHERE signing_key_id = OLD.id AND revoked_at IS NULL;
    WHEN 'oidc_revocations' THEN
        IF deleted THEN
            PERFORM lockstep_iam.record_revocation('oidc', 'reactivated', encode(OLD.digest, 'hex'), to_jsonb(OLD) - '{id,digest,shard}'::text[],
                CASE WHEN OLD.kind = 'token' THEN OLD.issued_until ELSE 'infinity' END);
        ELSE
            PERFORM lockstep_iam.record_revocation('oidc', change, encode(NEW.digest, 'hex'), to_jsonb(NEW) - '{id,digest,shard}'::text[],
                CASE WHEN NEW.kind = 'token' THEN NEW.issued_until ELSE 'infinity' END);
        END IF;
    WHEN 'operators' THEN
        IF deleted THEN
            PERFORM lockstep_iam.record_revocation('operator', change, OLD.name, jsonb_build_object('created', extract(epoch FROM OLD.created_at)));
        ELSIF OLD.hashed_password NOT IN (NEW.hashed_password, '') THEN
            PERFORM lockstep_iam.record_revocation('password', change, OLD.name,
                jsonb_build_object('digest', lockstep_iam.digest_of_password(OLD.hashed_password)));
        END IF;
    END CASE;
    RETURN NULL;
END $$;

-- TRUNCATE fires no row trigger.
CREATE OR REPLACE FUNCTION lockstep_iam.delete_before_truncation() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format('DELETE FROM lockstep_iam.%I WHERE true', TG_TABLE_NAME);
    RETURN NULL;
END $$;

DO $$
DECLARE
    t record;
BEGIN
    FOR t IN SELECT * FROM (VALUES
        ('access_keys', 'DELETE OR UPDATE', true), ('sessions', 'DELETE OR UPDATE', true), ('console_sessions', 'DELETE OR UPDATE', true),
        ('service_tokens', 'DELETE OR UPDATE', true), ('service_accounts', 'DELETE OR UPDATE', true), ('operators', 'DELETE OR UPDATE', true),
        ('signing_keys', 'DELETE', true), ('identities', 'DELETE', false), ('oidc_revocations', 'INSERT OR UPDATE OR DELETE', false)
    ) noted (name, events, with_truncation) LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER note_revocation AFTER %s ON lockstep_iam.%I FOR EACH ROW EXECUTE FUNCTION lockstep_iam.note_revocation();
                        ALTER TABLE lockstep_iam.%2$I ENABLE ALWAYS TRIGGER note_revocation', t.events, t.name);
        CONTINUE WHEN NOT t.with_truncation;
        EXECUTE format('CREATE OR REPLACE TRIGGER note_truncation BEFORE TRUNCATE ON lockstep_iam.%I EXECUTE FUNCTION lockstep_iam.delete_before_truncation();
                        ALTER TABLE lockstep_iam.%1$I ENABLE ALWAYS TRIGGER note_truncation', t.name);
    END LOOP;
END $$;

-- Makes one revocation again, and reports whether that changed anything. It only ever takes
-- access away: a reactivation does nothing but spare its subject an earlier revocation.
CREATE OR REPLACE FUNCTION lockstep_iam.revoke_again(r lockstep_iam.revocations) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    created constant numeric := r.detail->>'created';
    who     constant text := coalesce(nullif(r.detail->>'by', ''), 'system:replay');
    why     constant text := coalesce(r.detail->>'reason', '');
BEGIN
    IF r.change = 'reactivated' OR r.change = 'revoked' AND EXISTS (
        SELECT FROM lockstep_iam.revocations
        WHERE subject = r.subject AND recorded_at > r.recorded_at AND kind = r.kind AND change = 'reactivated'
          AND (detail->>'created')::numeric IS NOT DISTINCT FROM created)
    THEN
        RETURN false;
    END IF;
    CASE r.kind
    WHEN 'access_key' THEN
        IF r.change = 'deleted' THEN
            DELETE FROM lockstep_iam.access_keys WHERE id = r.subject AND extract(epoch FROM created_at) = created;
        ELSE
            UPDATE lockstep_iam.access_keys SET active = false WHERE id = r.subject AND extract(epoch FROM created_at) = created AND active;
        END IF;
    WHEN 'session' THEN
        DELETE FROM lockstep_iam.sessions WHERE access_key_id = r.subject;
    WHEN 'console_session' THEN
        DELETE FROM lockstep_iam.console_sessions WHERE token_sha256 = decode(r.subject, 'hex');
    WHEN 'service_token' THEN
        IF r.detail ? 'until' THEN -- a rotation, which keeps its overlap
            UPDATE lockstep_iam.service_tokens SET rotated_at = r.recorded_at, expires_at = least(expires_at, (r.detail->>'until')::timestamptz)
            WHERE id = r.subject AND revoked_at IS NULL;
        ELSE
            UPDATE lockstep_iam.service_tokens SET revoked_at = r.recorded_at, revoked_by = who, revoke_reason = why
            WHERE id = r.subject AND revoked_at IS NULL;
        END IF;
    WHEN 'service_account' THEN
        UPDATE lockstep_iam.service_accounts SET revoked_at = r.recorded_at, revoked_by = who, revoke_reason = why
        WHERE id = r.subject AND revoked_at IS NULL;
    WHEN 'oidc' THEN
        INSERT INTO lockstep_iam.oidc_revocations AS held (issuer, kind, value, issued_until, revoked_at, revoked_by, revoke_reason)
        SELECT issuer, kind, value, issued_until, revoked_at, revoked_by, revoke_reason
        FROM jsonb_populate_record(NULL::lockstep_iam.oidc_revocations, r.detail)
        ON CONFLICT (shard, digest) DO UPDATE
        SET issued_until = excluded.issued_until, revoked_at = excluded.revoked_at, revoked_by = excluded.revoked_by, revoke_reason = excluded.revoke_reason
        WHERE held.issued_until < excluded.issued_until;
    WHEN 'operator' THEN
        -- The last operator stays, without a password, for `lockstep reset-password`.
        DELETE FROM lockstep_iam.operators WHERE name = r.subject AND extract(epoch FROM created_at) = created
            AND EXISTS (SELECT FROM lockstep_iam.operators WHERE name <> r.subject);
        IF NOT FOUND THEN
            UPDATE lockstep_iam.operators SET hashed_password = '' WHERE name = r.subject AND extract(epoch FROM created_at) = created;
        END IF;
    WHEN 'password' THEN
        UPDATE lockstep_iam.operators SET hashed_password = ''
        WHERE name = r.subject AND lockstep_iam.digest_of_password(hashed_password) = r.detail->>'digest';
    END CASE;
    RETURN FOUND;
END $$;

-- Takes rows that a replica remembers, and in their order writes those that the table lacks.
-- It returns how many those were. Replicas that call it at once take turns.
CREATE OR REPLACE FUNCTION lockstep_iam.replay_revocations(remembered json) RETURNS integer
LANGUAGE plpgsql AS $$
DECLARE
    r        lockstep_iam.revocations;
    effect   boolean;
    replayed integer := 0;
BEGIN
    FOR r IN
        SELECT * FROM json_populate_recordset(NULL::lockstep_iam.revocations, remembered) m
        WHERE NOT EXISTS (SELECT FROM lockstep_iam.revocations WHERE id = m.id OFFSET 0)
    LOOP
        PERFORM pg_advisory_xact_lock(hashtextextended('lockstep_iam.revocations', 0)), set_config('lockstep.replaying', 'on', true);
        CONTINUE WHEN EXISTS (SELECT FROM lockstep_iam.revocations WHERE id = r.id);
        effect := lockstep_iam.revoke_again(r);
        INSERT INTO lockstep_iam.revocations (id, kind, change, subject, detail, recorded_at, keep_until, replayed_at, had_effect)
        VALUES (r.id, r.kind, r.change, r.subject, r.detail, r.recorded_at, r.keep_until, clock_timestamp(), effect);
        INSERT INTO lockstep_iam.audit (actor, action, account_id, target, detail)
        VALUES ('system:replay', 'ReplayRevocation', '', lockstep_iam.name_of_subject(r),
                jsonb_build_object('kind', r.kind, 'change', r.change, 'recorded_at', r.recorded_at, 'had_effect', effect::text));
        -- A replica that started after the revocation has the row, but never applied its transaction.
        INSERT INTO lockstep.lost_change (xid, logged_at, tags) SELECT r.xid, r.recorded_at, '{revocations:new}'
        WHERE NOT EXISTS (SELECT FROM lockstep.lost_change
                          WHERE logged_at BETWEEN r.recorded_at - interval '1 hour' AND r.recorded_at + interval '1 hour' AND xid = r.xid)
        ON CONFLICT DO NOTHING;
        replayed := replayed + 1;
    END LOOP;
    RETURN replayed;
END $$;

-- The subject as the audit trail names it.
CREATE OR REPLACE FUNCTION lockstep_iam.name_of_subject(r lockstep_iam.revocations) RETURNS text
LANGUAGE sql STABLE AS $$
    SELECT CASE r.kind WHEN 'oidc' THEN concat_ws(' ', r.detail->>'issuer', r.detail->>'kind', r.detail->>'value')
                       WHEN 'console_session' THEN 'console:' || left(r.subject, 12) ELSE r.subject END
$$;

REVOKE ALL ON FUNCTION
    lockstep_iam.announce_revocations, lockstep_iam.record_revocation, lockstep_iam.note_revocation, lockstep_iam.delete_before_truncation
FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
    lockstep_iam.digest_of_password, lockstep_iam.revoke_again, lockstep_iam.replay_revocations, lockstep_iam.name_of_subject
TO PUBLIC;
