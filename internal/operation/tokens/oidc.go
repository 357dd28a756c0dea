package tokens

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const defaultRevocations, maxRevocations = 100, 1000

// OIDCRevocation asks to refuse some of the tokens that a provider has issued until
// now. It names them in exactly one way.
type OIDCRevocation struct {
	Issuer    string `json:"issuer"`
	Subject   string `json:"subject,omitempty"`
	SessionID string `json:"session_id,omitempty"`
	ClientID  string `json:"client_id,omitempty"`
	Reason    string `json:"reason,omitempty"`
}

// OIDCRevoked is the record of a revocation, and how many role sessions it ended.
type OIDCRevoked struct {
	catalog.OIDCRevocation
	Sessions int64 `json:"ended_sessions"`
	// Announced is set if the revocation had to go through the witnesses. Its record then has no id yet.
	Announced *ops.Announced `json:"announced,omitempty"`
}

func (in OIDCRevocation) key(issuer string) (key catalog.OIDCKey, _ error) {
	given := 0
	for kind, value := range map[catalog.OIDCKind]string{catalog.BySubject: in.Subject, catalog.BySession: in.SessionID, catalog.ByClient: in.ClientID} {
		if value != "" {
			key, given = catalog.OIDCKey{Issuer: issuer, Kind: kind, Value: value}, given+1
		}
	}
	if given != 1 || len(key.Value) > jwt.MaxBytes {
		return key, apierr.Invalid("give exactly one of subject, session_id and client_id, of at most %d bytes", jwt.MaxBytes)
	}
	return key, checkText("reason", in.Reason)
}

// RevokeOIDC refuses a provider's tokens, and ends the role sessions that they obtained.
func (s *Service) RevokeOIDC(ctx context.Context, c *auth.Caller, in OIDCRevocation) (out OIDCRevoked, err error) {
	if err := c.RequireOperator(); err != nil {
		return out, err
	}
	provider, err := s.run.Bearer.Provider(in.Issuer)
	if err != nil {
		return out, err
	}
	key, err := in.key(provider.URL)
	if err != nil {
		return out, err
	}
	order := oidcOrder{keys: []catalog.OIDCKey{key}, subject: in.Subject, until: untilNow(provider), reason: in.Reason}
	rec := ops.Record{Action: "RevokeOIDCTokens", Class: ops.Revoking, AccountID: provider.AccountID}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		out, err = order.carryOut(ctx, tx, c, &rec)
		return err
	})
	if ops.Unavailable(err) {
		now := time.Now()
		out = OIDCRevoked{OIDCRevocation: catalog.OIDCRevocation{
			OIDCKey: key, IssuedUntil: order.until(now), Revocation: catalog.Revocation{RevokedAt: &now, RevokedBy: c.String(), Reason: in.Reason},
		}}
		rec.Target = key.Issuer + "#" + in.Subject
		out.Announced, err = s.run.Announce(ctx, c, rec, catalog.Notice{OIDC: key, IssuedUntil: out.IssuedUntil, Reason: in.Reason}, true, err)
	}
	return out, err
}

// An oidcOrder is a revocation, whoever asked for it.
type oidcOrder struct {
	keys []catalog.OIDCKey // of one issuer
	// subject is whose the tokens are, if that is known.
	subject string
	// until says, given the time, which is the latest iat to refuse.
	until  func(now time.Time) time.Time
	reason string
}

// untilNow covers every token that a provider has issued, though its clock be ahead.
func untilNow(p *bearer.Provider) func(time.Time) time.Time {
	return func(now time.Time) time.Time { return now.Add(p.ClockSkew) }
}

// untilLogout covers the tokens issued before a logout by the provider's own clock, so
// that the next sign-in passes. An iat in whole seconds stands for all that has passed
// of its second.
func untilLogout(iat time.Time) func(time.Time) time.Time {
	return func(now time.Time) time.Time {
		return iat.Add(min(max(now.Sub(iat), 0), time.Second-time.Microsecond))
	}
}

// carryOut returns the record of the last key.
func (o oidcOrder) carryOut(ctx context.Context, tx catalog.Queries, c *auth.Caller, rec *ops.Record) (out OIDCRevoked, err error) {
	issuer := o.keys[0].Issuer
	// The time is read after the wait, so that it covers the tokens that were exchanged meanwhile.
	now, err := tx.HoldIssuer(ctx, issuer)
	if err != nil {
		return out, err
	}
	if local := time.Now(); local.After(now) {
		now = local
	}
	until := o.until(now)
	rec.Target, rec.Detail = issuer+"#"+o.subject, map[string]string{"reason": o.reason}
	for _, key := range o.keys {
		ended, err := tx.EndWebSessions(ctx, key, o.subject, until)
		if err != nil {
			return out, err
		}
		out.Sessions += int64(len(ended))
		if out.OIDCRevocation, err = tx.RevokeOIDC(ctx, key, until, catalog.Revocation{RevokedBy: c.String(), Reason: o.reason}); err != nil {
			return out, err
		}
		rec.Detail[string(key.Kind)] = key.Value
	}
	rec.Detail["ended_sessions"] = strconv.FormatInt(out.Sessions, 10)
	return out, nil
}

// RevocationRef names a revocation by its id.
type RevocationRef struct {
	ID string `json:"-" path:"id"`
}

// LiftOIDC deletes a revocation. The tokens that it refused pass again until they
// expire, but the sessions that it ended stay ended.
func (s *Service) LiftOIDC(ctx context.Context, c *auth.Caller, in RevocationRef) (out catalog.OIDCRevocation, err error) {
	rec := ops.Record{Action: "LiftOIDCRevocation"}
	err = s.run.Operate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		id, err := strconv.ParseInt(in.ID, 10, 64)
		if err != nil {
			return apierr.Invalid("a revocation's id is a number")
		}
		out, err = tx.LiftOIDCRevocation(ctx, id)
		rec.Target, rec.Detail = out.Issuer, map[string]string{string(out.Kind): out.Value}
		return err
	})
	return out, err
}

var errReplayed = errors.New("the logout token has been acted on before")

// Logout acts on a provider's back-channel logout token. A replay succeeds and
// revokes nothing more, so a later login stands. It may be the retry of a logout
// that committed, so it waits for the confirmation, unless this replica has had that.
func (s *Service) Logout(ctx context.Context, r auth.Request, token string) error {
	claims, provider, err := s.run.Bearer.VerifyLogout(ctx, token)
	if err != nil {
		return err
	}
	order := oidcOrder{subject: claims.Subject, until: untilLogout(claims.IssuedAt), reason: "back-channel logout"}
	if claims.SessionID != "" {
		order.keys = append(order.keys, catalog.OIDCKey{Issuer: claims.Issuer, Kind: catalog.BySession, Value: claims.SessionID})
	}
	if claims.Subject != "" {
		// Many providers leave sid out of access tokens, which may then be any session's.
		kind := catalog.BySubject
		if claims.SessionID != "" {
			kind = catalog.BySessionless
		}
		order.keys = append(order.keys, catalog.OIDCKey{Issuer: claims.Issuer, Kind: kind, Value: claims.Subject})
	}
	// With whom it is about, a jti that a provider repeats loses nobody else's logout.
	id := sha256.Sum256(fmt.Appendf(nil, "%q", []string{claims.Issuer, claims.ID, claims.Subject, claims.SessionID}))
	if s.confirmed.Get(id) != nil {
		return nil
	}

	c := auth.Admitted(&auth.Principal{Kind: auth.KindOIDC, Name: claims.Issuer}, r, claims.ID)
	rec := ops.Record{Action: "BackChannelLogout", Class: ops.Revoking, AccountID: provider.AccountID}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		if fresh, err := tx.NoteLogout(ctx, id[:], claims.ExpiresAt.Add(provider.ClockSkew)); !fresh {
			return cmp.Or(err, errReplayed)
		}
		_, err := order.carryOut(ctx, tx, c, &rec)
		return err
	})
	if errors.Is(err, errReplayed) {
		err = s.run.Confirm(ctx)
	}
	return s.noteConfirmed(id, err)
}

// OIDCQuery narrows and pages a list of revocations.
type OIDCQuery struct {
	Issuer string `json:"-" query:"issuer"`
	// Value is a subject, a session id or a client id.
	Value  string `json:"-" query:"value"`
	Before int64  `json:"-" query:"before"`
	Limit  int    `json:"-" query:"limit"`
}

// OIDCRevocations lists the revocations on record, newest first.
func (s *Service) OIDCRevocations(ctx context.Context, c *auth.Caller, in OIDCQuery) (ops.List[catalog.OIDCRevocation], error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out ops.List[catalog.OIDCRevocation], err error) {
		if in.Limit < 0 || in.Limit > maxRevocations {
			return out, apierr.Invalid("limit must be from 1 to %d", maxRevocations)
		}
		if provider, err := s.run.Bearer.Provider(in.Issuer); err == nil { // Records outlive their issuer's settings.
			in.Issuer = provider.URL
		}
		out.Data, err = q.OIDCRevocations(ctx, in.Issuer, in.Value, in.Before, cmp.Or(in.Limit, defaultRevocations))
		return out, err
	})
}

// PruneOIDC removes the revocations that no token can match any more, and counts them.
func (s *Service) PruneOIDC(ctx context.Context) (int64, error) {
	return s.run.Catalog.PruneOIDC(ctx, s.run.Bearer.Lifetimes())
}
