package catalog

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// Session describes a temporary credential to issue.
type Session struct {
	// OwnerID is a role's or a user's. Only a user's session token has no Name.
	OwnerID, Name string
	Duration      time.Duration
	// Policy and PolicyIDs are the session policies.
	Policy    string
	PolicyIDs []string
	Tags      map[string]string
	// Context holds further condition keys that describe the session.
	Context map[string][]string
	// ParentID is the access key that asked for it, and Web the token. An operator has neither.
	ParentID string
	Web      WebOrigin
}

// WebOrigin describes the web token behind a session, and behind every session
// that is chained from it.
type WebOrigin struct {
	Issuer, Subject, SessionID, TokenSHA256, ClientID string
	// IssuedAt is zero if the token does not say.
	IssuedAt time.Time
}

// TemporaryCredential is a session's credential. Only a hash of its token is stored.
type TemporaryCredential struct {
	AccessKeyID, Secret, Token string
	ExpiresAt                  time.Time
}

var errParentRevoked = apierr.Unauthenticated(apierr.CodeUnknownKey, "The credential that signed the request has just been revoked.")

// CreateSession issues a temporary credential, which has its parent's web origin if
// there is one. It holds the parent until the transaction ends, so whoever revokes that
// either stops it or then sees it.
func (q Queries) CreateSession(ctx context.Context, s Session) (TemporaryCredential, error) {
	c := TemporaryCredential{
		AccessKeyID: newID("ASIA", 20), Secret: newSecretAccessKey(), Token: rand.Text() + rand.Text(),
		ExpiresAt: time.Now().Truncate(time.Second).Add(s.Duration),
	}
	if err := q.holdParent(ctx, s.ParentID, s.Web.Issuer); err != nil {
		return c, err
	}
	hash := sha256.Sum256([]byte(c.Token))
	return c, q.queue(ctx, `
		INSERT INTO lockstep_iam.sessions (access_key_id, owner_id, name, secret, token_sha256, policy, policy_ids, tags, context, expires_at,
			parent_id, web_issuer, web_subject, web_session_id, web_token, web_client_id, web_issued_at)
		SELECT $1, $2, $3, $4, $5, nullif($6, ''), coalesce($7, '{}'::text[]), coalesce($8, '{}'::jsonb), coalesce($9, '{}'::jsonb), $10,
			nullif($11, ''), coalesce(web_issuer, $12), coalesce(web_subject, $13), coalesce(web_session_id, $14), coalesce(web_token, $15),
			coalesce(web_client_id, $16), coalesce(web_issued_at, $17)
		FROM (SELECT) one LEFT JOIN lockstep_iam.sessions parent ON access_key_id = $11 AND web_issuer <> ''`,
		c.AccessKeyID, s.OwnerID, s.Name, q.keys.Seal([]byte(c.Secret), secretBinding(c.AccessKeyID, s.OwnerID)), hash[:],
		s.Policy, s.PolicyIDs, s.Tags, s.Context, c.ExpiresAt,
		s.ParentID, s.Web.Issuer, s.Web.Subject, s.Web.SessionID, s.Web.TokenSHA256, s.Web.ClientID, s.Web.IssuedAt)
}

// holdParent locks in the order that a revocation does: the issuer, then the row.
func (q Queries) holdParent(ctx context.Context, parentID, issuer string) error {
	err := q.queue(ctx, `
		SELECT pg_advisory_xact_lock_shared(`+issuerLock+`)
		FROM (SELECT $2::text UNION ALL SELECT web_issuer FROM lockstep_iam.sessions WHERE access_key_id = $1) origin (issuer)
		WHERE issuer <> ''`, parentID, issuer)
	if err != nil || parentID == "" {
		return err
	}
	return q.require(ctx, errParentRevoked, `
		EXISTS (SELECT FROM lockstep_iam.access_keys WHERE id = $1 AND active FOR SHARE) OR
		EXISTS (SELECT FROM lockstep_iam.sessions WHERE access_key_id = $1 FOR SHARE)`, parentID)
}

// issuerLock is shared by exchanges of an issuer's tokens, and exclusive to a revocation.
const issuerLock = `hashtextextended('lockstep_iam.web_issuer ' || issuer, 0)`

// HoldIssuer keeps the issuer's tokens from being exchanged until the transaction ends,
// and then returns the database's time. An exchange that is under way either commits
// first, or sees this transaction's writes after CreateSession.
func (q Queries) HoldIssuer(ctx context.Context, issuer string) (now time.Time, err error) {
	err = q.db.QueryRow(ctx, `SELECT clock_timestamp() FROM (SELECT $1::text) given (issuer), pg_advisory_xact_lock(`+issuerLock+`)`, issuer).Scan(&now)
	return now, err
}

// EndWebSessions deletes the sessions that came, directly or by chaining, from the
// tokens that key names and that were issued until that time. Call HoldIssuer first.
// subject, if it is known, is whose the tokens are.
func (q Queries) EndWebSessions(ctx context.Context, key OIDCKey, subject string, until time.Time) (ended []string, err error) {
	named := map[OIDCKind]string{
		BySubject:     `web_subject = $2`,
		BySession:     `web_session_id = $2`,
		BySessionless: `web_subject = $2 AND web_session_id = ''`,
		ByToken:       `web_token = $2`,
		ByClient:      `web_client_id IN ($2, '*')`, // A star stands for a client that was not recorded.
	}[key.Kind]
	if key.Kind == BySession {
		subject = ""
	}
	return q.ids(ctx, `
		DELETE FROM lockstep_iam.sessions WHERE web_issuer = $1 AND `+named+` AND ($3 = '' OR web_subject = $3) AND web_issued_at <= $4
		RETURNING access_key_id`, key.Issuer, key.Value, subject, until)
}

// AccountOfKey returns the account that an access key of either kind belongs to.
func (q Queries) AccountOfKey(ctx context.Context, id string) (string, error) {
	row, err := one[struct{ ID string }](ctx, q, noAccessKey(id), `
		SELECT account_id FROM lockstep_iam.identities WHERE id IN (
			SELECT user_id FROM lockstep_iam.access_keys WHERE id = $1
			UNION ALL SELECT owner_id FROM lockstep_iam.sessions WHERE access_key_id = $1)`, id)
	return row.ID, err
}

// PruneRoleSessions deletes the temporary credentials that expired more than
// grace ago, and returns how many. Any number of replicas may run it at once.
func (q Queries) PruneRoleSessions(ctx context.Context, grace time.Duration) (total int64, err error) {
	// A statement that touched many more rows would flush every cache.
	const batch = 1000
	for {
		tag, err := q.db.Exec(ctx, `
			DELETE FROM lockstep_iam.sessions WHERE access_key_id IN (
				SELECT access_key_id FROM lockstep_iam.sessions WHERE expires_at < now() - $1::interval
				LIMIT $2 FOR UPDATE SKIP LOCKED)`, grace, batch)
		if total += tag.RowsAffected(); err != nil || tag.RowsAffected() < batch {
			return total, err
		}
	}
}
