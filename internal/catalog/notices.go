package catalog

import (
	"context"
	"encoding/json"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// A Notice is a revocation that goes through the witnesses, because it could not be committed or
// confirmed. It names one of Key, ServiceAccount, Token and OIDC.
type Notice struct {
	ID string `json:"id"`

	// Key is the id of a credential of any kind.
	Key string `json:"key,omitempty"`
	// ServiceAccount is an id or, if no token of it was in memory, a name.
	ServiceAccount string `json:"service_account,omitempty"`
	// Token is a jti. TokenAccount is the id of its service account, or of Key's, if that was known.
	Token        string  `json:"token,omitempty"`
	TokenAccount string  `json:"token_account,omitempty"`
	OIDC         OIDCKey `json:"oidc,omitzero"`
	// IssuedUntil is the latest iat that OIDC covers.
	IssuedUntil time.Time `json:"issued_until,omitzero"`

	Descendants bool   `json:"descendants,omitempty"`
	Reason      string `json:"reason,omitempty"`
	// Audit is its row in the trail, with the time at which it was announced.
	Audit AuditEntry `json:"audit"`
}

const noticeBinding = "notice"

// SealNotice encrypts with the master key. The witnesses' keys would not do, since any node has those.
func (q Queries) SealNotice(n Notice) ([]byte, error) {
	text, err := json.Marshal(n)
	return q.keys.Seal(text, noticeBinding), err
}

// OpenNotice reverses SealNotice.
func (q Queries) OpenNotice(sealed []byte) (n Notice, _ error) {
	text, err := q.keys.Open(sealed, noticeBinding)
	if err == nil {
		err = json.Unmarshal(text, &n)
	}
	return n, err
}

// StoreNotice makes the revocation and writes its audit row, which it returns. It returns nil if that had been done.
func (q Queries) StoreNotice(ctx context.Context, n Notice) (*AuditEntry, error) {
	ids, err := q.ids(ctx, `INSERT INTO lockstep_iam.stored_notices VALUES ($1) ON CONFLICT DO NOTHING RETURNING id`, n.ID)
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	entry := n.Audit
	entry.Detail = map[string]string{"announced_at": entry.OccurredAt.UTC().Format(time.RFC3339)}
	if n.Reason != "" {
		entry.Detail["reason"] = n.Reason
	}
	if n.Descendants {
		entry.Detail["descendants"] = "true"
	}
	if err = q.carryOut(ctx, n, &entry); apierr.Is(err, apierr.CodeNoSuchEntity) {
		entry.Detail["outcome"], err = "it was not found, so nothing was revoked", nil
	}
	if err != nil {
		return nil, err
	}
	return &entry, q.AppendAudit(ctx, entry)
}

func (q Queries) carryOut(ctx context.Context, n Notice, entry *AuditEntry) (err error) {
	by := Revocation{RevokedBy: entry.Actor, Reason: n.Reason}
	switch {
	case n.Key != "":
		key, err := q.Key(ctx, n.Key)
		if err == nil {
			entry.AccountID, entry.Target, entry.Detail["owner"] = key.AccountID(), key.ID, key.Owner
			_, err = q.RevokeKey(ctx, key, n.Descendants, by)
		}
		return err
	case n.OIDC.Issuer != "":
		entry.Detail[string(n.OIDC.Kind)] = n.OIDC.Value
		if _, err = q.HoldIssuer(ctx, n.OIDC.Issuer); err == nil {
			_, err = q.EndWebSessions(ctx, n.OIDC, "", n.IssuedUntil)
		}
		if err == nil {
			_, err = q.RevokeOIDC(ctx, n.OIDC, n.IssuedUntil, by)
		}
		return err
	}
	return q.revokeTokens(ctx, n, by, entry)
}

func (q Queries) revokeTokens(ctx context.Context, n Notice, by Revocation, entry *AuditEntry) error {
	if n.Token != "" {
		token, err := q.ServiceToken(ctx, n.Token)
		if err != nil {
			return err
		}
		n.ServiceAccount, entry.Detail["jti"] = token.ServiceAccountID, token.ID
	}
	account, err := q.FindServiceAccount(ctx, n.ServiceAccount)
	if err == nil {
		err = q.LockServiceAccount(ctx, account.ID)
	}
	if err != nil {
		return err
	}
	entry.AccountID, entry.Target, entry.Detail["identity_id"] = account.AccountID, account.Name, account.ID
	revoke, id := q.RevokeServiceAccount, account.ID
	if n.Token != "" {
		revoke, id = q.RevokeServiceToken, n.Token
	}
	if _, err = revoke(ctx, id, by); err == nil && n.Descendants {
		_, err = q.RevokeDescendants(ctx, id, by)
	}
	return err
}
