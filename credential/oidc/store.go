package oidc

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

// A Store holds one record for each issuer, through which the verifiers of
// several replicas share rotations and the order to drop retired keys. A
// verifier that takes in a record does not fetch or publish in return.
type Store interface {
	// Load returns the issuer's record, or the zero value if it has none. Every
	// Verify calls it, so it should answer from memory. An error makes Verify
	// return ErrUnavailable: return one whenever the record may be out of date.
	Load(ctx context.Context, issuer string) (SharedKeys, error)
	// Publish replaces the record's Document, sets its Fetched and raises its Version,
	// provided that Version is still base. Otherwise it does nothing and returns nil.
	Publish(ctx context.Context, issuer string, base int64, document []byte) error
	// RecordFetch sets the record's Fetched to now, provided that its Version is still
	// version, and does not raise the Version. Load may take a while to show it.
	RecordFetch(ctx context.Context, issuer string, version int64) error
}

// SharedKeys is an issuer's record in a Store.
type SharedKeys struct {
	// Document is the JWKS that a replica fetched last. It may be empty.
	Document []byte
	// Version rises with every change of the record.
	Version int64
	// Dropped is the Version of the latest change that ended all overlap. A
	// verifier that had not seen that change forgets every key that is not in
	// Document, and fetches again.
	Dropped int64
	// Unchecked asks for the next good fetch to be published even if it brings
	// no change. Set it on a drop made while the provider was down, and count
	// that Publish as a drop too.
	Unchecked bool

	// History, which a Store may leave out, is the latest changes, oldest first and
	// ending with the one that made Version. From it a verifier learns the keys that
	// were retired before it started, and which keys a drop has withdrawn: no fetch
	// brings one back while the History reaches back to a set that had it.
	History []KeyChange
	// Fetched is when any verifier last found Document to be the provider's.
	// Within MaxStale of it, a verifier that has no keys of its own
	// takes the record's. Zero means unknown.
	Fetched time.Time
}

// Sync tells the workers that the Store may have changed, so that they need not
// wait for a request to find out. It does not block.
func (v *Verifier) Sync() {
	for _, is := range v.issuers {
		is.storeChanged.raise()
	}
}

// Fetch gets an issuer's JWKS from the provider now, whatever the cooldowns and
// the breaker say, and changes nothing. To withdraw a key from a fleet, write
// the result to the Store with Dropped set to the new Version.
func (v *Verifier) Fetch(ctx context.Context, issuer string) ([]byte, error) {
	is := v.issuer(issuer)
	if is == nil {
		return nil, fmt.Errorf("oidc: issuer %q is not configured", issuer)
	}
	document, _, err := is.fetch(ctx, &location{})
	return document, err
}

// catchUp brings the snapshot level with the Store, and returns the record.
func (is *issuer) catchUp(ctx context.Context, now time.Time) (SharedKeys, error) {
	if is.store == nil {
		return SharedKeys{}, nil
	}
	shared, err := is.store.Load(ctx, is.URL)
	if err == nil && is.behind(is.keys.Load(), &shared, now) {
		is.adopt(shared, now)
	}
	return shared, err
}

// behind reports whether the record has news, or has usable keys where s has none.
func (is *issuer) behind(s *snapshot, shared *SharedKeys, now time.Time) bool {
	return shared.Version > s.version || shared.Version == s.version && is.stale(s.fetched, now) && !is.stale(shared.Fetched, now)
}

func (is *issuer) adopt(shared SharedKeys, now time.Time) {
	set, unusable := jwt.ParseKeySet(shared.Document)
	retired, withdrawn := replay(shared.History, is.KeyOverlap)
	before, _ := is.update(func(s *snapshot) *snapshot {
		if !is.behind(s, &shared, now) {
			return s
		}
		next, published := *s, set.Keys
		next.version, next.withdrawn = shared.Version, withdrawn
		switch {
		case unusable != nil:
			published = s.current
		case is.stale(s.fetched, now) && !is.stale(shared.Fetched, now):
			next.current, next.retired, next.fetched = nil, nil, shared.Fetched
		case s.fetched.IsZero():
			return &next // The record may be of any age.
		}
		rotated := next.rotate(published, now, is.KeyOverlap)
		if shared.Dropped > s.version {
			rotated.retired = nil
		}
		for _, key := range retired {
			if !slices.ContainsFunc(rotated.retired, func(known retiredKey) bool { return known.Equal(key.Key) }) {
				rotated.retired = append(rotated.retired, key)
			}
		}
		return rotated
	})
	if shared.Dropped > before.version && !before.fetched.IsZero() {
		is.logger.Info("dropped the retired keys of an OIDC issuer")
		is.keysDropped.raise()
	}
}

// share publishes a fetched set if it differs from the record, and otherwise
// notes now and then that the record still holds.
func (is *issuer) share(ctx context.Context, record SharedKeys, document []byte, keys []*jwt.Key) error {
	if is.store == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, is.FetchTimeout)
	defer cancel()
	known, err := jwt.ParseKeySet(record.Document)
	if err != nil || record.Unchecked || !sameKeys(is.keys.Load().withdrawn.without(known.Keys), keys) {
		return is.store.Publish(ctx, is.URL, record.Version, document)
	}
	if time.Since(record.Fetched) > is.RefreshInterval/4 {
		if err := is.store.RecordFetch(ctx, is.URL, record.Version); err != nil {
			is.logger.Debug("cannot note that the shared OIDC keys are fresh", "error", err)
		}
	}
	return nil
}
