package migrations

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

func TestStoredPoliciesKeepTheMeaningOfAud(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	const stored = `{"Statement": {"Condition": {"StringEquals": {"id.test/a:aud": "x:aud", "saml:aud": "${id.test:AUD}", "gitlab.com:aud": "x", "id.test:audit": "x"}}}}`
	pgtest.Exec(t, pool, `UPDATE lockstep_iam.installation SET aws_rules = true`)
	pgtest.Exec(t, pool, `UPDATE lockstep_iam.identities SET trust_policy = $1 WHERE name = 'r'`, stored)
	pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES
		('AROAR', 'both', '{"orders:aud": 1, "id.test:aud": 1, "id.test:oaud": 1}'), ('AIDABOB', 'google', '{"accounts.google.com:aud": 1}')`)
	must.Contain(t, fmt.Sprint(Frontend(t.Context(), pool)), "azp", "user/bob", "--accept-wider-trust")
	must.OK(t, Frontend(t.Context(), pool, AcceptWiderTrust))
	must.Equal(t, "the trust policy", pgtest.Value[string](t, pool, `SELECT trust_policy FROM lockstep_iam.identities WHERE name = 'r'`),
		strings.NewReplacer("a:aud", "a:oaud", ":AUD", ":oaud").Replace(stored))
	must.Equal(t, "the inline policies", pgtest.Value[string](t, pool, `SELECT string_agg(document, '' ORDER BY name) FROM lockstep_iam.inline_policies`),
		`{"orders:aud": 1, "id.test:oAud": 1, "id.test:oaud": 1}{"accounts.google.com:aud": 1}`)
}

func TestAStoredTrustInNobodyIsPinned(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.trusted_principals (role_id, arn) SELECT 'AROAR', replace(arn, '#', '::123456789012:') FROM unnest(ARRAY[
		'arn:aws:iam#user/bob', 'arn:aws:iam#user/ghost', 'arn:aws:sts#assumed-role/r/s', 'arn:aws:sts#assumed-role/ghost/s', 'arn:aws:sts#federated-user/f']) arn`)
	must.OK(t, Frontend(t.Context(), pool))
	must.Equal(t, "the pinned names", pgtest.Value[string](t, pool, `
		SELECT string_agg(split_part(arn, ':', 6) || '=' || left(pinned_id, 4), ' ' ORDER BY arn) FROM lockstep_iam.trusted_principals`),
		"user/ghost=AIDA assumed-role/ghost/s=AROA")
}

func TestWhatAnAdminTokenObtainedBeforeTheUpgradeEndsWithIt(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	pgtest.Exec(t, pool, `
		INSERT INTO lockstep_iam.service_accounts (id, account_id, name, scope, description, metadata, ttl_seconds, created_by)
		VALUES ('ASVC', '123456789012', 'root', 'admin', '', '{}', 60, '');
		INSERT INTO lockstep_iam.service_tokens (id, service_account_id, key_id, last_four, issued_at, expires_at) VALUES ('JTI', 'ASVC', 'k', '', now(), now());
		INSERT INTO lockstep_iam.sessions (access_key_id, role_id, name, secret, token_sha256, expires_at)
		SELECT id, 'AROAR', 'work', '', '', now() + interval '1 hour' FROM unnest('{JTI-s,OTHER-s}'::text[]) id;
		INSERT INTO lockstep_iam.audit (actor, credential, action, account_id, target, detail)
		SELECT 'root', id, 'AssumeRole', '', '', jsonb_build_object('access_key_id', id || '-s') FROM unnest('{JTI,OTHER}'::text[]) id`)
	must.OK(t, Frontend(t.Context(), pool))
	pgtest.Exec(t, pool, `UPDATE lockstep_iam.service_accounts SET revoked_at = now()`)
	must.Equal(t, "the sessions left", pgtest.Value[string](t, pool, `SELECT string_agg(access_key_id, ' ') FROM lockstep_iam.sessions`), "OTHER-s")
}
