package ops

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// Announced is the outcome of a revocation that is in force through the witnesses.
type Announced struct {
	// Stored is false unless the revocation is known to have committed.
	Stored bool `json:"stored"`
	// Unrecognized means that the replica has no such credential in memory, and could not look it up.
	Unrecognized bool `json:"unrecognized,omitempty"`
	// Unreached are the replicas that have not said that they enforce it.
	Unreached []string `json:"unreached_replicas,omitempty"`
}

// String is for people.
func (a *Announced) String() string {
	text := "The revocation is in force through the witnesses, but not yet stored. The replicas store it when Postgres is back; without state_dir, keep one running until then."
	if a.Stored {
		text = "The revocation is stored, and in force through the witnesses on replicas that have lost Postgres."
	}
	if a.Unrecognized {
		text += " This replica does not know the credential and could not look it up, so check its spelling."
	}
	if a.Unreached != nil {
		text += " These were not reached, and accept it only if they still reach Postgres: " + strings.Join(a.Unreached, ", ") + "."
	}
	return text
}

// Unavailable reports whether a revocation failed for want of Postgres or of a confirmation,
// so that Announce may yet put it in force.
func Unavailable(err error) bool {
	return err != nil && apierr.From(err).Status == http.StatusServiceUnavailable
}

// Announce sends an operator's revocation through the witnesses, after Mutate has failed with
// cause. recognized says whether memory has its subject. Without witnesses it returns cause.
func (r *Runner) Announce(ctx context.Context, c *auth.Caller, rec Record, n catalog.Notice, recognized bool, cause error) (*Announced, error) {
	if strings.ContainsRune(rec.Target+n.OIDC.Value+n.Reason, 0) { // It could never be stored.
		return nil, apierr.Invalid("text must be valid UTF-8 without NUL characters")
	}
	if !recognized { // It may be a secret that was pasted in the place of its id.
		rec.Target = ""
	}
	n.ID, n.Audit = rand.Text(), rec.By(c)
	n.Audit.OccurredAt, n.Audit.Detail = time.Now(), nil
	sealed, err := r.Catalog.SealNotice(n)
	if err != nil {
		return nil, err
	}
	if len(sealed) > fanout.MaxNoticeBytes {
		return nil, apierr.Invalid("the revocation has to go through the witnesses, and is too long for that; give a shorter reason")
	}
	unreached, err := r.Node.Announce(ctx, sealed)
	if errors.Is(err, fanout.ErrNoWitnesses) {
		return nil, cause
	}
	stored := apierr.Is(cause, apierr.CodeUnconfirmed)
	if err != nil {
		e := *apierr.From(cause)
		if !stored {
			e.Message = "The revocation could not be stored, though some replicas may enforce it and store it later."
		}
		e.Message += " The witnesses could not put it in force everywhere: " + err.Error()
		return nil, &e
	}
	return &Announced{Stored: stored, Unrecognized: !recognized && !stored, Unreached: unreached}, nil
}
