package admin

import (
	"context"
	"strconv"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// KeyRef names an access key of either kind, a service token or a service account, in any account.
type KeyRef struct {
	ID string `json:"-" path:"id"`
}

// KeyRevocation names a key to revoke.
type KeyRevocation struct {
	KeyRef
	// Descendants also ends the access keys that descend from it, and their sessions.
	Descendants bool `json:"descendants"`
}

// KeyReport is whose a key is, and what it and its descendants did.
type KeyReport struct {
	Key catalog.Key `json:"key"`
	// Ended is set by RevokeKey, to what worked until then.
	Ended       catalog.Part[catalog.Key] `json:"ended,omitzero"`
	Descendants catalog.Part[catalog.Key] `json:"descendants"`
	Changes     AuditPage                 `json:"changes"`
	// Changed is the targets of those changes that no revocation undoes.
	Changed catalog.Part[catalog.Activity] `json:"changed"`
	// Untraced is the owners who have changes that may be theirs or not.
	Untraced catalog.Part[catalog.Activity] `json:"untraced"`
}

// KeyRevoked has one of its two parts. There is no report without Postgres.
type KeyRevoked struct {
	*KeyReport
	Announced *ops.Announced `json:"announced,omitempty"`
}

// The id is not quoted, since it may be the secret.
var errKeyID = apierr.Invalid("an access key id is 3 to 128 letters, digits and underscores, such as AKIA… or ASIA…")

// ShowKey reports on a key, also one that is gone but left a trace.
func (s *Service) ShowKey(ctx context.Context, c *auth.Caller, in KeyRef) (KeyReport, error) {
	if err := c.RequireOperator(); err != nil {
		return KeyReport{}, err
	}
	if !auth.ValidAccessKeyID(in.ID) {
		return KeyReport{}, errKeyID
	}
	_ = s.run.Auth.FlushUses(ctx) // Without it, this replica's last uses are only as late as the others'.
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (r KeyReport, err error) {
		if r.Key, err = q.Key(ctx, in.ID); err != nil {
			return r, err
		}
		if r.Descendants, err = q.Descendants(ctx, in.ID); err != nil {
			return r, err
		}
		if r.Changes, err = auditPage(ctx, q, catalog.AuditFilter{Credential: in.ID, Descendants: true}, MaxAuditPage); err != nil {
			return r, err
		}
		if r.Changed, err = q.Changed(ctx, in.ID); err != nil {
			return r, err
		}
		r.Untraced, err = q.Untraced(ctx, r.Key)
		return r, err
	})
}

// RevokeKey turns a key off everywhere and then reports on it. It may be repeated.
func (s *Service) RevokeKey(ctx context.Context, c *auth.Caller, in KeyRevocation) (out KeyRevoked, err error) {
	if err := c.RequireOperator(); err != nil {
		return out, err
	}
	if !auth.ValidAccessKeyID(in.ID) {
		return out, errKeyID
	}
	var ended catalog.Part[catalog.Key]
	rec := ops.Record{Action: "RevokeAccessKey", Class: ops.Revoking, Target: in.ID}
	err = s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		key, err := tx.Key(ctx, in.ID)
		if err != nil {
			return err
		}
		rec.AccountID = key.AccountID()
		ended, err = tx.RevokeKey(ctx, key, in.Descendants, catalog.Revocation{RevokedBy: c.String()})
		rec.Detail = map[string]string{"owner": key.Owner, "descendants": strconv.FormatBool(in.Descendants), "ended": strconv.Itoa(ended.Total)}
		return err
	})
	if ops.Unavailable(err) {
		n := catalog.Notice{Key: in.ID, TokenAccount: s.run.Bearer.RecallAccountOfToken(in.ID), Descendants: in.Descendants}
		recognized := s.run.Auth.HoldsKey(ctx, in.ID) || n.TokenAccount != "" || s.run.Bearer.RecallServiceAccount(in.ID) == in.ID
		out.Announced, err = s.run.Announce(ctx, c, rec, n, recognized, err)
	}
	if err != nil || out.Announced != nil {
		return out, err
	}
	report, err := s.ShowKey(ctx, c, in.KeyRef)
	if report.Ended = ended; err != nil {
		e := *apierr.From(err)
		e.Message = "The revocation is in force on every replica, but its report failed: " + e.Message
		return out, &e
	}
	return KeyRevoked{KeyReport: &report}, nil
}
