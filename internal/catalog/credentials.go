package catalog

import (
	"context"
	"fmt"
	"time"
	"unique"

	"github.com/jackc/pgx/v5"
)

// wanted is the ids in $1. Behind a subquery their number is unknown to the
// planner, which then probes the index whatever its statistics say, and does
// not spend longer on weighing each id than on fetching it.
const wanted = `ANY (ARRAY(SELECT unnest($1::text[])))`

// Credential is what it takes to check a signature: an access key or a
// temporary credential, with its owner.
type Credential struct {
	AccessKeyID string
	Owner       Ref
	Active      bool
	Secret      string
	// Err says why the secret cannot be opened.
	Err error

	// The rest is set for a temporary credential only.
	Temporary           bool
	SessionName         string
	TokenSHA256         string
	IssuedAt, ExpiresAt time.Time
	Context             string // a JSON object of lists of strings
	Origin              string // a SessionOrigin, as JSON
}

// MaxAncestors is how far up a chain of sessions or tokens is followed.
const MaxAncestors = 32

// SessionOrigin says which revocations would end a session.
type SessionOrigin struct {
	// Ancestors are the sessions that it was chained from, and then the key, or the token
	// and its service account, that obtained the first of them.
	Ancestors []string
	Web       *WebOrigin
}

// originOf is the SessionOrigin of the session s. One that is older than the lineage knows only its parent.
var originOf = fmt.Sprintf(`json_build_object(
	'Ancestors', ARRAY(
		WITH RECURSIVE up (id, depth) AS (
			SELECT coalesce(s.parent_id, (SELECT parent_id FROM lockstep_iam.lineage WHERE id = s.access_key_id)), 1
			UNION ALL
			SELECT (SELECT parent_id FROM lockstep_iam.lineage WHERE id = up.id AND expires_at IS NOT NULL), depth + 1
			FROM up WHERE id IS NOT NULL AND depth < %d)
		SELECT id FROM up WHERE id IS NOT NULL),
	'Web', CASE WHEN s.web_issuer <> '' THEN json_build_object(
		'Issuer', s.web_issuer, 'Subject', s.web_subject, 'SessionID', s.web_session_id, 'ClientID', s.web_client_id,
		'IssuedAt', to_char(greatest(s.web_issued_at, 'epoch') AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')) END)::text`, MaxAncestors)

// Credentials finds access keys of either kind, and opens their secrets.
func (q Queries) Credentials(ctx context.Context, accessKeyIDs []string, found func(Credential)) error {
	var (
		c             Credential
		sealed, token []byte
	)
	rows, _ := q.db.Query(ctx, `
		SELECT s.access_key_id, `+refColumns+`, true, s.secret, s.name, s.token_sha256, s.issued_at, s.expires_at, s.context::text, `+originOf+`
		FROM lockstep_iam.sessions s JOIN lockstep_iam.identities i ON i.id = s.owner_id AND i.kind <> 'group'
		WHERE s.access_key_id = `+wanted+`
		UNION ALL
		SELECT k.id, `+refColumns+`, k.active, k.secret, '', NULL, k.created_at, k.created_at, '', ''
		FROM lockstep_iam.access_keys k, LATERAL (SELECT * FROM lockstep_iam.identities WHERE id = k.user_id OFFSET 0) i
		WHERE k.id = `+wanted+` AND i.kind = 'user'`, accessKeyIDs)
	_, err := pgx.ForEachRow(rows, []any{
		&c.AccessKeyID, &c.Owner.ID, &c.Owner.AccountID, (*string)(&c.Owner.Kind), &c.Owner.Name, &c.Owner.Path,
		&c.Active, &sealed, &c.SessionName, &token, &c.IssuedAt, &c.ExpiresAt, &c.Context, &c.Origin,
	}, func() error {
		secret, err := q.keys.Open(sealed, secretBinding(c.AccessKeyID, c.Owner.ID))
		if err != nil {
			err = fmt.Errorf("access key %s: %w", c.AccessKeyID, err)
		}
		c.Secret, c.Temporary, c.TokenSHA256, c.Err = string(secret), token != nil, string(token), err
		// Many credentials are held at once, and can share these.
		c.Owner.AccountID, c.Owner.Kind, c.Owner.Path = unique.Make(c.Owner.AccountID).Value(), unique.Make(c.Owner.Kind).Value(), unique.Make(c.Owner.Path).Value()
		found(c)
		return nil
	})
	return err
}

// AccessKeyIDs pages through the active keys.
func (q Queries) AccessKeyIDs(ctx context.Context, after string, limit int) ([]string, error) {
	return q.ids(ctx, `SELECT id FROM lockstep_iam.access_keys WHERE id > $1 AND active ORDER BY 1 LIMIT $2`, after, limit)
}

// SessionIDs pages through the sessions that have not expired.
func (q Queries) SessionIDs(ctx context.Context, after string, limit int) ([]string, error) {
	return q.ids(ctx, `SELECT access_key_id FROM lockstep_iam.sessions WHERE access_key_id > $1 AND expires_at > now() ORDER BY 1 LIMIT $2`, after, limit)
}

// SessionData is what narrows and describes a temporary credential.
type SessionData struct {
	AccessKeyID string
	Ref         // its role or user
	Tags        map[string]string
	// Policies has a row for each session policy. That of a managed policy
	// which has since been deleted has no document.
	Policies []Grant
}

// SessionData returns temporary credentials' session tags and policies.
func (q Queries) SessionData(ctx context.Context, accessKeyIDs []string) ([]SessionData, error) {
	return list[SessionData](ctx, q, `
		SELECT s.access_key_id, `+refColumns+`, s.tags, (
			SELECT jsonb_agg(g) FROM (
				SELECT '' AS "PolicyID", 'session policy' AS "Name", s.policy AS "Document" WHERE s.policy IS NOT NULL
				UNION ALL
				SELECT named, m.arn, m.document FROM unnest(s.policy_ids) named
				LEFT JOIN LATERAL (SELECT * FROM `+managedDocuments+` m WHERE id = named OFFSET 0) m ON true
			) g)
		FROM lockstep_iam.sessions s JOIN lockstep_iam.identities i ON i.id = s.owner_id WHERE s.access_key_id = `+wanted, accessKeyIDs)
}
