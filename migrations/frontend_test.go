package migrations

import (
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
)

// stepsUpTo returns a schema's tables as they were after that step.
func stepsUpTo(t *testing.T, s schema, last int64) schema {
	steps, err := s.listSteps()
	must.OK(t, err)
	kept := fstest.MapFS{}
	for _, st := range steps {
		if st.version <= last {
			sql, err := fs.ReadFile(s.files, st.file)
			must.OK(t, err)
			kept[st.file] = &fstest.MapFile{Data: sql}
		}
	}
	return schema{name: s.name, files: kept, steps: s.steps}
}

// installation returns a database with the frontend's tables of a released format,
// and an account with the user bob, the group staff and the role r.
func installation(t *testing.T, format int) *pgxpool.Pool {
	pool := pgtest.Pool(t, pgtest.Database(t))
	last := map[int]int64{1: 40, 2: 92}[format]
	must.OK(t, migrate(t.Context(), pool, nil, coherence, stepsUpTo(t, connections, int64(format)), stepsUpTo(t, frontend, last)))
	pgtest.Exec(t, pool, `
		INSERT INTO lockstep_iam.installation (key_check) VALUES ('');
		INSERT INTO lockstep_iam.accounts (id, name) VALUES ('123456789012', 'a');
		INSERT INTO lockstep_iam.identities (id, account_id, kind, name, trust_policy) VALUES
			('AIDABOB', '123456789012', 'user', 'bob', NULL), ('AGPASTAFF', '123456789012', 'group', 'staff', NULL),
			('AROAR', '123456789012', 'role', 'r', '{"Statement": []}');
		INSERT INTO lockstep_iam.memberships VALUES ('AIDABOB', 'AGPASTAFF')`)
	return pool
}

func TestAnUpgradeListsWhatWouldWiden(t *testing.T) {
	t.Parallel()
	const bob = `{"AWS": "arn:aws:iam::123456789012:user/bob"}`
	trust := func(effect, principal, actions string) string {
		return fmt.Sprintf(`{"Effect": %q, "Principal": %s, %s}`, effect, principal, actions)
	}
	tests := func(effect, action, operator, key string) string {
		return fmt.Sprintf(`{"Effect": %q, "Action": %q, "Resource": "*", "Condition": {%q: {%q: "true"}}}`, effect, action, operator, key)
	}
	allow := func(action string) string {
		return fmt.Sprintf(`{"Effect": "Allow", "Action": %q, "Resource": "*"}`, action)
	}
	byTag := tests("Deny", "orders:*", "StringEquals", "aws:PrincipalTag/contractor")
	const boundary, named, tagged, missing = "iam:PermissionsBoundary", "without a policy of its own", "web token could set", "would be missing"
	cases := []struct {
		kind, statement, says string
		onlyFormat1           bool
	}{
		{kind: "role", statement: trust("Allow", bob, `"Action": "sts:AssumeRole"`), says: named},
		{kind: "role", statement: trust("Allow", `{"AWS": ["123456789012", "AIDABOB"]}`, `"Action": ["STS:Assume*"]`), says: named},
		{kind: "role", statement: trust("Allow", `{"AWS": "arn:aws:sts::123456789012:assumed-role/r/x"}`, `"NotAction": "iam:*"`), says: named},
		{kind: "role", statement: trust("Allow", `{"Federated": "idp"}`, `"Action": "sts:*"`), says: tagged},
		{kind: "role", statement: trust("Allow", `{"Federated": "idp"}`, `"Action": "sts:AssumeRoleWithWebIdentity"`)},
		{kind: "role", statement: trust("Deny", bob, `"Action": "sts:*"`)},
		{kind: "role", statement: trust("Allow", bob, `"NotAction": "sts:*"`)},
		{kind: "role", statement: trust("Allow", `"*"`, `"Action": "sts:*"`)},
		{kind: "role", statement: trust("Allow", `{"AWS": ["arn:aws:iam::123456789012:root", "arn:aws:iam::999999999999:user/bob"]}`, `"Action": "*"`)},
		{kind: "role", statement: trust("Allow", `{"AWS": "arn:aws:iam::123456789012:user/deleted"}`, `"Action": "*"`)},

		{kind: "user", statement: tests("Deny", "iam:*", "StringEquals", boundary), says: missing},
		{kind: "user", statement: tests("Allow", "iam:CreateAccessKey", "StringNotEquals", boundary), says: missing},
		{kind: "user", statement: tests("Allow", "iam:CreateAccessKey", "Null", boundary), says: missing},
		{kind: "user", statement: tests("Allow", "iam:*", "StringEquals", boundary)},
		{kind: "user", statement: tests("Deny", "iam:*", "StringNotEquals", boundary)},
		{kind: "user", statement: tests("Deny", "iam:PutUserPolicy", "StringEquals", boundary)},

		{kind: "user", statement: allow("sts:*") + "," + byTag, says: "federation token"},
		{kind: "user", statement: allow("sts:GetFederationToken") + "," + byTag},
		{kind: "user", statement: allow("*")},
		{kind: "user", statement: allow("a:B") + `, {"Sid": "\u0000"}`, says: "cannot be checked"},

		{kind: "user", statement: tests("Allow", "a:B", "Bool", "aws:ViaAWSService"), says: "always missing", onlyFormat1: true},
		{kind: "user", statement: tests("Deny", "*", "StringNotEquals", "aws:RequestedRegion"), says: "us-east-1", onlyFormat1: true},
		{kind: "user", statement: tests("Deny", "a:B", "Bool", "aws:ViaAWSService")},
		{kind: "user", statement: tests("Deny", "dynamodb:*", "StringNotEquals", "aws:RequestedRegion")},
	}
	for _, format := range []int{1, 2} {
		pool := installation(t, format)
		for i, c := range cases {
			name, document := fmt.Sprintf("case%02d", i), `{"Statement": [`+c.statement+`]}`
			if c.kind == "role" {
				document = `{"Statement": ` + c.statement + `}`
			}
			pgtest.Exec(t, pool, `
				INSERT INTO lockstep_iam.identities (id, account_id, kind, name, trust_policy)
				VALUES ($1, '123456789012', $2, $1, CASE $2 WHEN 'role' THEN $3 END)`, name, c.kind, document)
			if c.kind == "role" {
				pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.trusted_principals (role_id, arn, pinned_id)
					VALUES ($1, 'arn:aws:iam::123456789012:user/deleted', 'AIDAGONE')`, name)
			} else {
				pgtest.Exec(t, pool, `INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES ($1, 'own', $2)`, name, document)
			}
		}
		err := Frontend(t.Context(), pool)
		if err == nil {
			t.Fatalf("format %d was upgraded unasked", format)
		}
		must.Contain(t, err.Error(), "lockstep migrate --accept-wider-trust")
		for i, c := range cases {
			_, line, listed := strings.Cut(err.Error(), fmt.Sprintf("/case%02d", i))
			line, _, _ = strings.Cut(line, "\n")
			if want := c.says != "" && (format == 1 || !c.onlyFormat1); listed != want || listed && !strings.Contains(line, c.says) {
				t.Errorf("format %d: %s\ngot %q, want %q", format, c.statement, line, c.says)
			}
		}
		wantSchemaError(t, Check(t.Context(), pool), "lockstep_credential is older")
		must.OK(t, Frontend(t.Context(), pool, AcceptWiderTrust))
	}
}

func TestPoliciesOfAUsersGroupsCountTogether(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	pgtest.Exec(t, pool, `
		INSERT INTO lockstep_iam.attachments SELECT 'AGPASTAFF', id FROM lockstep_iam.policies WHERE name = 'PowerUserAccess';
		INSERT INTO lockstep_iam.inline_policies (identity_id, name, document) VALUES ('AIDABOB', 'own',
			'{"Statement": {"Effect": "Allow", "Action": "iam:*", "Resource": "arn:aws:iam::*:user/${aws:PrincipalTag/team}/*"}}')`)
	must.Contain(t, fmt.Sprint(Frontend(t.Context(), pool)), "user/bob: this user could override")

	// An installation that follows AWS's rules already is not asked.
	pgtest.Exec(t, pool, `UPDATE lockstep_iam.installation SET aws_rules = true`)
	must.OK(t, Frontend(t.Context(), pool))
}

func TestSessionsOfUnknownOriginEndUnlessAUserAskedForThem(t *testing.T) {
	t.Parallel()
	for _, format := range []int{1, 2} {
		pool := installation(t, format)
		pgtest.Exec(t, pool, `
			INSERT INTO lockstep_iam.sessions (access_key_id, role_id, name, secret, token_sha256, expires_at)
			SELECT id, 'AROAR', 'work', '', '', now() + interval '1 hour' FROM unnest('{user,operator,web,chained,pruned}'::text[]) id;
			INSERT INTO lockstep_iam.audit (actor, action, account_id, target, detail)
			SELECT actor, action, '123456789012', '', jsonb_build_object('access_key_id', id) FROM (VALUES
				('user', 'AssumeRole', 'arn:aws:iam::123456789012:user/bob'), ('operator', 'AssumeRole', 'admin'),
				('web', 'AssumeRoleWithWebIdentity', 'https://idp#eve'),
				('chained', 'AssumeRole', 'arn:aws:sts::123456789012:assumed-role/r/work')) made (id, action, actor)`)
		want := "operator= user="
		if format == 2 {
			want = "operator= recorded=https://idp user="
			pgtest.Exec(t, pool, `
				INSERT INTO lockstep_iam.sessions (access_key_id, role_id, name, secret, token_sha256, expires_at, web_issuer, web_subject, web_session_id, web_token)
				VALUES ('recorded', 'AROAR', 'work', '', '', now(), 'https://idp', 'eve', '', 'digest')`)
		}
		must.OK(t, Frontend(t.Context(), pool))
		must.Equal(t, "sessions and their issuers", pgtest.Value[string](t, pool,
			`SELECT string_agg(access_key_id || '=' || web_issuer, ' ' ORDER BY access_key_id) FROM lockstep_iam.sessions`), want)
	}
}

func TestAnUpgradeMergesOptionsAndFinishesAuditIndexes(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	pgtest.Exec(t, pool, `
		INSERT INTO lockstep_credential.credentials (kind, name, definition, options)
		VALUES ('idp', 'bot', '{"client_id": "c"}', '{"issuer": "https://idp"}'), ('', 'minted', NULL, '{}');
		INSERT INTO lockstep_iam.audit (actor, action, account_id, target, detail) SELECT 'a', 'same', '', '', '{}' FROM generate_series(1, 2);
		DROP INDEX lockstep_iam.audit_by_actor, lockstep_iam.audit_by_action`)
	if _, err := pool.Exec(t.Context(), `CREATE UNIQUE INDEX CONCURRENTLY audit_by_action ON lockstep_iam.audit (action)`); err == nil {
		t.Fatal("the build that should leave an invalid index succeeded")
	}
	must.OK(t, Frontend(t.Context(), pool))
	must.Equal(t, "definitions", pgtest.Value[string](t, pool, `SELECT string_agg(definition::text, ' ') FROM lockstep_credential.credentials`),
		`{"issuer": "https://idp", "client_id": "c"}`)
	must.Equal(t, "valid indexes", pgtest.Value[int](t, pool,
		`SELECT count(*) FROM pg_index WHERE indexrelid::regclass::text LIKE 'lockstep_iam.audit_by_%' AND indisvalid AND NOT indisunique`), 4)
}

func TestAnUpgradeKeepsTemplatesThatWereAddedToItsTables(t *testing.T) {
	t.Parallel()
	pool := installation(t, 2)
	pgtest.Exec(t, pool, `SELECT lockstep.watch('lockstep_iam.accounts', 'tenant:{name}'), lockstep.watch('lockstep_iam.sessions', 'named:{name}')`)
	must.OK(t, Frontend(t.Context(), pool))
	must.Equal(t, "the templates", pgtest.Value[string](t, pool, `
		SELECT string_agg(t, ' ' ORDER BY table_name, t) FROM lockstep.watched, unnest(templates) t WHERE table_name IN ('accounts', 'sessions')`),
		"account:{id} tenant:{name} named:{name} session:{access_key_id}")
}
