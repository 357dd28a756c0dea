package tokens

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// DefaultOverlap is how long rotated tokens go on working, unless the caller says otherwise.
const DefaultOverlap = time.Hour

// TokenRotation asks to replace a service account's tokens.
type TokenRotation struct {
	AccountRef
	// OverlapSeconds, when nil, is DefaultOverlap. Zero revokes the older tokens.
	OverlapSeconds *int64 `json:"overlap_seconds,omitempty"`
}

// Replacement is the new token, and what has become of the older ones.
type Replacement struct {
	Issued
	OlderTokens int64 `json:"older_tokens"`
	// OlderEndAt is when the last of them ends, at the latest.
	OlderEndAt time.Time `json:"older_end_at"`
}

// Rotate gives a service account a new token, and ends all its others after an overlap.
// Meanwhile they cannot be refreshed. Replicas have cached their expiry, so it confirms.
func (s *Service) Rotate(ctx context.Context, c *auth.Caller, in TokenRotation) (out Replacement, err error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return out, err
	}
	overlap := *cmp.Or(in.OverlapSeconds, new(int64(DefaultOverlap/time.Second)))
	if overlap < 0 || overlap > maxLifetime {
		return out, apierr.Invalid("the overlap must be from zero to %d days", maxLifetime/day)
	}
	rec := ops.Record{Action: "RotateToken", Class: ops.Revoking}
	err = s.run.Mutate(ctx, c, &rec, func(ctx context.Context, tx catalog.Queries) error {
		with, err := s.currentSigner(ctx, tx)
		if err != nil {
			return err
		}
		if err := with.holdMaker(ctx, c); err != nil { // A revocation too locks the maker before what it made.
			return err
		}
		a, err := m.lock(ctx, tx, in.AccountRef)
		if err != nil {
			return err
		}
		if a, err = m.renewable(ctx, tx, a); err != nil {
			return err
		}
		out.OlderEndAt = time.Now().UTC().Truncate(time.Millisecond).Add(time.Duration(overlap) * time.Second)
		if overlap == 0 {
			out.OlderTokens, err = tx.RevokeTokensOf(ctx, a.ID, catalog.Revocation{RevokedBy: c.String(), Reason: "rotated"})
		} else {
			out.OlderTokens, err = tx.RotateOutTokens(ctx, a.ID, out.OlderEndAt)
		}
		if err != nil {
			return err
		}
		if out.Issued, err = with.issueFor(ctx, c, a, &rec); err == nil {
			rec.Detail["overlap_seconds"], rec.Detail["older_tokens"] = strconv.FormatInt(overlap, 10), strconv.FormatInt(out.OlderTokens, 10)
		}
		return err
	})
	return ops.WithSecret(out, err)
}
