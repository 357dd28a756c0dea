package ruleset

import (
	"context"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/decision/caches"
)

// ErrChanging is the error for a request whose rules were replaced while it was decided.
var ErrChanging = apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable,
	"the rules changed while the request was being decided; try again")

// Config is what a Book needs.
type Config struct {
	Catalog *catalog.Catalog
	Caches  *caches.Set
	Node    *fanout.Node
	Auth    *auth.Authority
	// Bearer is made to follow each edition's issuers.
	Bearer *bearer.Verifier
	// Self is the process's entry in the roster.
	Self fanout.Replica
	// Own is the valid rules of the process's own file.
	Own Set
	// Embedded is an embedding service's token rule. It is nil in a replica.
	Embedded *auth.TokenRule
}

// Book has the rules that are in force in a process. It is safe for concurrent use.
type Book struct {
	cfg    Config
	stored *cache.Cache[struct{}, catalog.StoredRules]
	held   atomic.Pointer[held]

	// installing is held while an edition is replaced. It guards cfg.Own.
	installing sync.Mutex
	reporter   reporter
}

// held is an edition, and the receipt of the latest read that found its rules stored.
type held struct {
	edition *Edition
	receipt cache.Receipt
}

// Open reads the rules, and tells the fleet of the process. The context covers only that.
func Open(ctx context.Context, cfg Config) (*Book, error) {
	cfg.Own.Scopes = nil
	b := &Book{cfg: cfg}
	entry := caches.One("rules", catalog.RulesTag, cfg.Catalog.Rules)
	entry.Equal = catalog.StoredRules.Same
	entry.Size = func(_ struct{}, r catalog.StoredRules) int { return len(r.Document) }
	b.stored = caches.AddUncounted(cfg.Caches, entry)
	if err := cfg.Caches.Err(); err != nil {
		return nil, err
	}
	h, err := b.read(ctx)
	if err == nil {
		err = h.edition.ownIssuersError()
	}
	if err == nil {
		err = b.startReporting(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("rules: %w", err)
	}
	return b, nil
}

// Current returns the rules for a request that starts now. While nothing has changed
// it touches only memory, and returns the same edition.
func (b *Book) Current(ctx context.Context) (*Edition, error) {
	h, err := b.current(ctx)
	if err != nil {
		return nil, err
	}
	return h.edition, nil
}

// Latest returns the edition that was last in force, which nothing may be decided by.
func (b *Book) Latest() *Edition { return b.held.Load().edition }

// Own returns the rules of the process's own file.
func (b *Book) Own() Set { return b.Latest().own }

// Receipt returns once the issuers in force are followed. The receipt is current while they stay so.
func (b *Book) Receipt(ctx context.Context) (cache.Receipt, error) {
	h, err := b.current(ctx)
	if err != nil {
		return cache.Receipt{}, err
	}
	return h.receipt, nil
}

// CheckSnapshot fails unless a snapshot of the database has the rules that are in force.
func (b *Book) CheckSnapshot(ctx context.Context, snapshot catalog.Queries) error {
	revision := b.Latest().Stored.Revision
	if revision == "" {
		return nil
	}
	found, err := snapshot.RulesRevision(ctx)
	if err == nil && found != revision {
		return ErrChanging
	}
	return err
}

func (b *Book) current(ctx context.Context) (*held, error) {
	h := b.held.Load()
	// A process that has seen nothing stored can do without the database: the first
	// apply stores no rules until this process has reported its intent.
	unbound := h.edition.Stored.Revision == ""
	if h.receipt.Current() || unbound && !b.cfg.Caches.Domain.Leased() {
		return h, nil
	}
	fresh, err := b.read(ctx)
	if err != nil && unbound && b.Latest().Stored.Revision == "" {
		return h, nil
	}
	return fresh, err
}

// read returns the edition of what is stored, which it puts in force if that is new.
func (b *Book) read(ctx context.Context) (*held, error) {
	// Outside the lock, all who wait for the database wait together.
	stored, receipt, err := b.stored.Read(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	if h := b.held.Load(); h != nil && h.edition.Stored.Same(stored) {
		renewed := &held{h.edition, receipt}
		b.held.CompareAndSwap(h, renewed)
		return renewed, nil
	}

	b.installing.Lock()
	defer b.installing.Unlock()
	// Read again, so that editions come into force in the order in which they were stored.
	if stored, receipt, err = b.stored.Read(ctx, struct{}{}); err != nil {
		return nil, err
	}
	if h := b.held.Load(); h != nil && h.edition.Stored.Same(stored) {
		return &held{h.edition, receipt}, nil
	}
	h := &held{newEdition(stored, b.cfg.Own, b.cfg.Embedded), receipt}
	return h, b.install(ctx, h)
}

// install puts an edition in force, or with an error changes nothing. The caller holds b.installing.
func (b *Book) install(ctx context.Context, h *held) error {
	e := h.edition
	if old := b.held.Load(); old == nil || !reflect.DeepEqual(old.edition.issuers, e.issuers) {
		providers := make([]bearer.Provider, len(e.issuers))
		for i, o := range e.issuers {
			providers[i], _ = o.provider() // newEdition has left out those that fail.
		}
		if err := b.cfg.Bearer.Follow(ctx, providers); err != nil {
			return err
		}
	}
	b.held.Store(h)
	b.cfg.Auth.Reconsider()
	if e.Stored.Applied {
		b.cfg.Caches.Logger.Info("the applied rules are in force", "digest", e.Set.Digest(), "applied_by", e.Stored.By)
	}
	for _, fault := range e.faults {
		b.cfg.Caches.Logger.Error("this process " + fault)
	}
	return nil
}

// Reload replaces the rules of the process's own file, or with an error changes nothing.
func (b *Book) Reload(ctx context.Context, own Set) error {
	if err := b.replaceOwn(ctx, own); err != nil {
		return err
	}
	b.report(ctx)
	return nil
}

func (b *Book) replaceOwn(ctx context.Context, own Set) error {
	b.installing.Lock()
	defer b.installing.Unlock()
	own.Scopes = nil
	h := b.held.Load()
	e := newEdition(h.edition.Stored, own, b.cfg.Embedded)
	err := e.ownIssuersError()
	if err == nil {
		err = b.install(ctx, &held{e, h.receipt})
	}
	if err == nil {
		b.cfg.Own = own
	}
	return err
}

// retryIssuers puts in force the issuers whose files have appeared.
func (b *Book) retryIssuers(ctx context.Context) error {
	b.installing.Lock()
	defer b.installing.Unlock()
	h := b.held.Load()
	e := newEdition(h.edition.Stored, b.cfg.Own, b.cfg.Embedded)
	if slices.Equal(e.faults, h.edition.faults) {
		return nil
	}
	return b.install(ctx, &held{e, h.receipt})
}
