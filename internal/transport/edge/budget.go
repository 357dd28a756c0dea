package edge

import (
	"errors"
	"net/http"
	"net/netip"
	"sync"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
)

// freeBytes is what a request may hold outside the budget. It is less than the
// request's headers may take, and means that no flood can keep a small request out.
const freeBytes = 16 << 10

// A trustLevel is how much is known of whoever sends a body.
type trustLevel int

const (
	anonymous  trustLevel = iota // no credential has been looked at
	unverified                   // the signature names a live key, but cannot be checked without the body
	authenticated
	trustLevels
)

// eighths is how much of the budget each trust level may hold. An eighth is always left
// for authenticated callers, and anonymous senders cannot crowd out signed requests.
var eighths = [trustLevels]int64{anonymous: 1, unverified: 6, authenticated: 8}

// A client is whoever a share of the budget belongs to.
type client struct {
	trust   trustLevel
	network netip.Prefix // set only until the client is authenticated
	name    string       // the access key that it names or, once authenticated, its principal
}

// networkOf returns the addresses that count as one: IPv6 gives a host a whole /64.
func networkOf(addr netip.Addr) netip.Prefix {
	network, _ := addr.Prefix(min(addr.BitLen(), 64)) // no address makes the zero network
	return network
}

// Budget bounds the memory of all the bodies that a process holds. A client may
// hold no more than it leaves free, so the first gets half at most, and some memory
// is always left for the next. It is safe for concurrent use.
type Budget struct {
	size int64

	mu       sync.Mutex
	byTrust  [trustLevels]int64
	byClient map[client]int64
}

// NewBudget returns a budget of that many bytes.
func NewBudget(size int64) *Budget { return &Budget{size: size, byClient: map[client]int64{}} }

var errBudgetSpent = &apierr.Error{
	Status: http.StatusServiceUnavailable, Code: "SlowDown", Message: "too many request bodies are in memory; try again shortly",
	Cause: errors.New("a client has used up its share of body_budget_mb"),
}

func (b *Budget) limit(c client) int64 { return b.size / 8 * eighths[c.trust] }

// check returns why c cannot take n bytes for a request that would then hold total.
func (b *Budget) check(c client, n, total int64) error {
	if most := b.limit(c) / 2; total > most {
		return apierr.New(http.StatusRequestEntityTooLarge, apierr.CodeTooLarge,
			"the request needs more than the %d bytes of memory that body_budget_mb allows one client", most)
	}
	free := b.size
	for _, held := range b.byTrust {
		free -= held
	}
	if free = min(free, b.limit(c)-b.byTrust[c.trust]); b.byClient[c]+n > free-n {
		return errBudgetSpent
	}
	return nil
}

func (b *Budget) add(c client, n int64) {
	b.byTrust[c.trust] += n
	if b.byClient[c] += n; b.byClient[c] == 0 {
		delete(b.byClient, c)
	}
}

// A share is one request's part of a budget.
type share struct {
	budget *Budget
	client client
	// bytes is what the request holds. None of it is taken until it exceeds freeBytes.
	bytes, taken int64
}

// probe returns the error that growing by n would meet now.
func (s *share) probe(n int64) error {
	total := s.bytes + n
	if total <= freeBytes {
		return nil
	}
	s.budget.mu.Lock()
	defer s.budget.mu.Unlock()
	return s.budget.check(s.client, total-s.taken, total)
}

func (s *share) grow(n int64) error {
	total := s.bytes + n
	if total > freeBytes {
		s.budget.mu.Lock()
		defer s.budget.mu.Unlock()
		if err := s.budget.check(s.client, total-s.taken, total); err != nil {
			return err
		}
		s.budget.add(s.client, total-s.taken)
		s.taken = total
	}
	s.bytes = total
	return nil
}

// moveTo charges what is held to another client, and fails if that client's limit is reached.
func (s *share) moveTo(c client) error {
	if c == s.client {
		return nil
	}
	bytes := s.bytes
	s.release()
	s.client = c
	return s.grow(bytes)
}

func (s *share) release() {
	if s.taken > 0 {
		s.budget.mu.Lock()
		defer s.budget.mu.Unlock()
		s.budget.add(s.client, -s.taken)
	}
	s.bytes, s.taken = 0, 0
}
