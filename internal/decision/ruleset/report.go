package ruleset

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
)

const (
	// reviewEvery is how often a process looks for what no invalidation tells of: a new
	// epoch, which may have lost its report, and an issuer's file that has appeared.
	reviewEvery   = time.Second
	reportTimeout = 5 * time.Second
)

// A reporter tells the fleet which edition a process has.
type reporter struct {
	instance int64
	stop     func()

	mu sync.Mutex
	// edition was last reported, in epoch.
	edition *Edition
	epoch   string
}

// startReporting makes the first report, and then follows the rules in the background.
func (b *Book) startReporting(ctx context.Context) (err error) {
	if b.reporter.instance, err = b.cfg.Catalog.Instance(ctx, b.cfg.Self.ID, b.cfg.Self.JoinedAt); err != nil {
		return err
	}
	if err := b.sendReport(ctx); err != nil {
		return err
	}
	// A first apply that did not see that report had stored its intent before.
	if err = b.cfg.Node.CatchUp(ctx); err == nil {
		_, err = b.read(ctx)
	}
	if err != nil {
		b.withdrawReport()
		return err
	}

	changed := make(chan struct{}, 1)
	unsubscribe := b.cfg.Node.Subscribe(catalog.RulesTag, func(string) {
		b.cfg.Auth.Reconsider() // Open requests must end even if the new rules cannot be read.
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	life, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	following.Go(func() { b.follow(life, changed) })
	b.reporter.stop = func() {
		unsubscribe()
		cancel()
		following.Wait()
	}
	return nil
}

// Close stops following the rules. Call it once the process serves no more requests.
func (b *Book) Close() {
	b.reporter.stop()
	b.withdrawReport()
}

func (b *Book) inTouch() bool { return b.cfg.Caches.Domain.Leased() && !b.cfg.Node.CutOff() }

func (b *Book) withdrawReport() {
	if !b.inTouch() {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), b.cfg.Catalog.Patience)
	defer cancel()
	_ = b.cfg.Catalog.DeleteRulesReport(ctx, b.reporter.instance) // The process then counts as killed.
}

func (b *Book) follow(ctx context.Context, changed <-chan struct{}) {
	review := time.NewTicker(reviewEvery)
	defer review.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-review.C:
		}
		if len(b.Latest().unusable) > 0 {
			_ = b.retryIssuers(ctx) // The fault stands, and has been reported.
		}
		b.report(ctx)
	}
}

// report puts the stored rules in force and reports them, if it can. The next review tries again.
func (b *Book) report(ctx context.Context) {
	if !b.inTouch() {
		return
	}
	_, err := b.current(ctx)
	if err == nil {
		err = b.sendReport(ctx)
	}
	if err != nil {
		b.cfg.Caches.Logger.Debug("cannot report the rules in force", "error", err)
	}
}

// sendReport first waits for the issuers' keys, so that their tokens pass once an apply returns.
func (b *Book) sendReport(ctx context.Context) error {
	r := &b.reporter
	r.mu.Lock()
	defer r.mu.Unlock()
	e, epoch := b.Latest(), b.cfg.Node.Status().Epoch
	if e == r.edition && epoch == r.epoch {
		return nil
	}
	b.cfg.Bearer.AwaitKeys(ctx)
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	err := b.cfg.Catalog.PutRulesReport(ctx, r.instance, b.cfg.Self.JoinedAt, catalog.RulesReport{
		Replica: b.cfg.Self.ID, Embedded: b.cfg.Embedded != nil, Revision: e.Stored.Revision, Digests: e.digests(), Faults: e.faults,
	})
	if err == nil {
		r.edition, r.epoch = e, epoch
	}
	return err
}

const issuersSubject = "the issuers"

// Faults says in sentences where the live processes do not all decide by the same rules.
func Faults(reports []catalog.RulesReport) []string {
	reports = slices.DeleteFunc(slices.Clone(reports), func(r catalog.RulesReport) bool { return !r.Live || !r.Current })
	var faults []string
	subjects := map[string]string{}
	for _, r := range reports {
		maps.Copy(subjects, r.Digests)
		for _, fault := range r.Faults {
			faults = append(faults, r.Replica+" "+fault+".")
		}
	}
	for _, subject := range slices.Sorted(maps.Keys(subjects)) {
		if groups := groupBy(reports, subject); len(groups) > 1 {
			faults = append(faults, fmt.Sprintf("The replicas' files differ on %s: %s. Make them agree, or put one file in force with `lockstep apply`.",
				subject, strings.Join(groups, " against ")))
		}
	}
	return faults
}

// groupBy lists together the processes that agree on a subject. An embedding service
// counts only for what it has.
func groupBy(reports []catalog.RulesReport, subject string) (groups []string) {
	place := map[string]int{}
	for _, r := range reports {
		digest, has := r.Digests[subject]
		if r.Embedded && !has {
			continue
		}
		if i, seen := place[digest]; seen {
			groups[i] += ", " + r.Replica
		} else {
			place[digest], groups = len(groups), append(groups, r.Replica)
		}
	}
	return groups
}
