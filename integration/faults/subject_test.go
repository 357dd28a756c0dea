//go:build unix

package faults

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// A subject is something that one writer changes, one write at a time, and that
// readers ask about.
type subject struct {
	// probes ask about its registers, the newest first.
	probes atomic.Pointer[[]*probe]
	// change makes the next write through a replica. It returns nil if the write committed.
	change func(ctx context.Context, via *process) error
	// spent is set while the subject is a credential with nothing to revoke.
	spent atomic.Bool
}

// keptProbes is how many of a subject's credentials are still asked about.
const keptProbes = 3

func newSubject(probes ...*probe) *subject {
	s := &subject{}
	s.probes.Store(&probes)
	return s
}

func (s *subject) current() []*probe { return *s.probes.Load() }

// A setter stores v in a register, and may be repeated.
type setter func(ctx context.Context, via *process, v value) error

// versioned returns a subject whose every write, whatever becomes of it, has a new version.
func (f *fleet) versioned(p *probe, set setter) *subject {
	s, version := newSubject(p), allowed
	s.change = func(ctx context.Context, via *process) error {
		version++
		start := f.now()
		return f.wrote(start, p.register, version, via.name, set(ctx, via, version))
	}
	return s
}

// toggled returns a subject that is allowed and refused in turn. A write of
// unknown outcome is repeated.
func (f *fleet) toggled(p *probe, set setter) *subject {
	s, next := newSubject(p), allowed
	s.change = func(ctx context.Context, via *process) error {
		start := f.now()
		err := f.wrote(start, p.register, next, via.name, set(ctx, via, next))
		if err == nil {
			next = allowed - next
		}
		return err
	}
	return s
}

// A revoker ends a credential, and may be repeated.
type revoker func(ctx context.Context, via *process) error

// An issuer makes a credential.
type issuer func(ctx context.Context, via *process) (*probe, revoker, error)

// revolving returns a subject that issues a credential, revokes it, and issues
// another. Each is a register of its own, which nobody asks about until it has
// been issued, so a refusal can only be the revocation.
func (f *fleet) revolving(issue issuer) *subject {
	s := newSubject()
	var revoke revoker
	s.spent.Store(true)
	s.change = func(ctx context.Context, via *process) error {
		start, old := f.now(), s.current()
		if !s.spent.Load() {
			err := f.wrote(start, old[0].register, refused, via.name, revoke(ctx, via))
			s.spent.Store(err == nil)
			return err
		}
		p, revokeIt, err := issue(ctx, via)
		if err != nil { // it may exist, but nobody knows its secret
			f.expected(err)
			return err
		}
		revoke = revokeIt
		w := write{f.since(start), p.register, allowed, issued, via.name}
		f.add(func(h *history) { h.writes = append(h.writes, w) })
		s.probes.Store(new(append([]*probe{p}, old[:min(len(old), keptProbes-1)]...)))
		s.spent.Store(false)
		return nil
	}
	return s
}

// What a setter returns once it has committed by SQL.
var errByHand, errConfirmedByHand = errors.New("committed by hand"), errors.New("confirmed by hand")

// errAnnounced is what a revoker returns if it had to go through the witnesses.
var errAnnounced = errors.New("announced")

// confirmedByHand follows a statement that has ended with err by a confirmation in SQL.
func (f *fleet) confirmedByHand(ctx context.Context, err error) error {
	if err != nil {
		return err
	}
	if _, err = f.admin.Exec(ctx, `CALL lockstep.confirm()`); err == nil {
		return errConfirmedByHand
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && strings.HasPrefix(refusal.Code, "42") { // which no fault causes
		f.t.Errorf("at %v, a confirmation in SQL was refused: %v", f.now(), err)
	}
	return errByHand
}

func byHand(err error) error {
	if err == nil {
		return errByHand
	}
	return err
}

// wrote records a write that has just ended with err, and returns nil if it committed.
func (f *fleet) wrote(start moment, register string, v value, via string, err error) error {
	w := write{f.since(start), register, v, unknown, via}
	switch {
	case errors.Is(err, errConfirmedByHand):
		w.outcome, w.via, err = confirmed, typed, nil
	case errors.Is(err, errAnnounced):
		// Amid other faults, a process may start or come back before the revocation is stored.
		if err = nil; f.allOnVouches.Load() {
			w.outcome = announced
		}
	case err == nil:
		w.outcome = confirmed
	case v == refused && apierr.Is(err, apierr.CodeNoSuchEntity): // "already gone" is confirmed too
		w.outcome, err = confirmed, nil
	case apierr.Is(err, apierr.CodeUnconfirmed):
		w.outcome, err = unconfirmed, nil
	case errors.Is(err, errByHand):
		w.outcome, w.via, err = unconfirmed, typed, nil
	default:
		f.expected(err)
	}
	f.add(func(h *history) { h.writes = append(h.writes, w) })
	return err
}

// expected fails the test if a replica refused a valid call: a fault may only make it say 503.
func (f *fleet) expected(err error) {
	if refusal, ok := errors.AsType[*apierr.Error](err); ok && refusal.Status != http.StatusServiceUnavailable {
		f.t.Errorf("at %v, a valid write got %d: %v", f.now(), refusal.Status, err)
	}
}
