package gateways

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/wait"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
)

// Application is a request to put rules in force.
type Application struct {
	// Rules is a settings file that has nothing but rules.
	Rules  string `json:"rules"`
	DryRun bool   `json:"dry_run,omitempty"`
	// AssumeStopped lets the first apply go on without the replicas that hold no lease.
	AssumeStopped bool `json:"assume_stopped,omitempty"`
}

// Applied is what an apply did or, in a dry run, would do.
type Applied struct {
	// First means that the replicas went by their own files. Changes are then those
	// from the file of the replica that answered.
	First    bool             `json:"first"`
	Changes  []ruleset.Change `json:"changes"`
	Warnings []string         `json:"warnings,omitempty"`
	// Faults say which replicas cannot use the rules that are now in force.
	Faults []string `json:"faults,omitempty"`
}

func (a Applied) changesNothing() bool { return !a.First && len(a.Changes) == 0 }

// Check returns all that is wrong with a set, as far as that shows without a fleet.
func Check(set ruleset.Set) error {
	_, err := tokens.ScopesOf(set.Scopes)
	return errors.Join(set.Validate(), err, set.CheckSize())
}

var (
	errUnchanged = errors.New("the rules are in force already")
	errEmpty     = apierr.Invalid("the file has no [[auth.oidc]], [[gateway]] or [[scope]], and would close every gateway; to close one, list it without routes")
	errOvertaken = apierr.New(http.StatusConflict, "ConcurrentModification", "another apply was under way, and nothing was changed; try again")
)

// Apply replaces the issuers and the gateways' rules, and adds or replaces the file's
// scopes, all in one transaction. It returns once every replica decides by them or has
// stopped serving.
func (s *Service) Apply(ctx context.Context, c *auth.Caller, in Application) (Applied, error) {
	if err := c.RequireOperator(); err != nil {
		return Applied{}, err
	}
	next, err := ruleset.Parse(in.Rules)
	if err == nil {
		err = Check(next)
	}
	if err != nil {
		return Applied{}, apierr.Invalid("%v", err)
	}
	scopes, _ := tokens.ScopesOf(next.Scopes) // They have been checked.
	for i, scope := range scopes {
		next.Scopes[i] = tokens.RuleOf(scope)
	}

	out, err := ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (Applied, error) {
		stored, err := q.Rules(ctx)
		if err != nil {
			return Applied{}, err
		}
		if err := tokens.CheckIssues(ctx, q, scopes...); err != nil {
			return Applied{}, err
		}
		return s.plan(ctx, q, stored, next)
	})
	if err != nil || in.DryRun {
		return out, err
	}
	var intent string
	if out.First {
		if intent, err = s.declareIntent(ctx, c, in.AssumeStopped); err != nil {
			return Applied{}, err
		}
	}

	rec := &ops.Record{Action: "ApplyRules"}
	err = s.run.Operate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) error {
		stored, err := tx.LockRules(ctx)
		if err != nil {
			return err
		}
		if !stored.Applied && (intent == "" || stored.Revision != intent) {
			return errOvertaken
		}
		if err := tx.LockTokenScopes(ctx); err != nil {
			return err
		}
		if err := tokens.CheckIssues(ctx, tx, scopes...); err != nil {
			return err
		}
		if out, err = s.plan(ctx, tx, stored, next); err != nil {
			return err
		}
		if out.changesNothing() {
			return errUnchanged
		}
		for _, scope := range scopes {
			if !slices.ContainsFunc(out.Changes, func(c ruleset.Change) bool { return c.Subject == "scope "+scope.Name }) {
				continue // Writing it would cost its tokens their entries.
			}
			if err := tx.PutTokenScope(ctx, scope); err != nil {
				return err
			}
		}
		shared := ruleset.Set{Auth: next.Auth, Gateways: next.Gateways}
		rec.Target, rec.Detail = shared.Digest(), summary(out.Changes)
		return tx.ReplaceRules(ctx, shared.Text(), c.String())
	})
	if errors.Is(err, errUnchanged) { // This may be the retry of an apply that was never confirmed.
		err = s.run.Confirm(ctx)
	}
	if err != nil {
		s.withdrawIntent(ctx, intent)
		return Applied{}, err
	}

	// The rules are in force whatever the reports say: a replica that cannot use them refuses.
	reports, _ := s.awaitReports(ctx, faultsWait, func(r catalog.RulesReport) bool { return r.Live })
	out.Faults = ruleset.Faults(reports)
	return out, nil
}

// plan compares next with what is in force.
func (s *Service) plan(ctx context.Context, q catalog.Queries, stored catalog.StoredRules, next ruleset.Set) (Applied, error) {
	old, err := s.inForce(ctx, q, stored)
	if err != nil {
		return Applied{}, err
	}
	out := Applied{First: !stored.Applied}
	var kept []string
	old.Scopes = slices.DeleteFunc(old.Scopes, func(scope ruleset.Scope) bool {
		listed := slices.ContainsFunc(next.Scopes, func(other ruleset.Scope) bool { return other.Name == scope.Name })
		if !listed {
			kept = append(kept, scope.Name)
		}
		return !listed
	})
	if len(kept) > 0 {
		out.Warnings = append(out.Warnings, "The file leaves out these scopes, which stay until `lockstep service-account scope delete`: "+strings.Join(kept, ", ")+".")
	}
	for _, g := range old.Gateways {
		if !slices.ContainsFunc(next.Gateways, func(other ruleset.Gateway) bool { return other.Name == g.Name }) {
			out.Warnings = append(out.Warnings, "The file leaves out the gateway "+g.Name+", so each replica whose own file names it refuses its requests.")
		}
	}
	if out.Changes = old.Diff(next); len(out.Changes) > 0 && len(next.Auth.OIDC)+len(next.Gateways)+len(next.Scopes) == 0 {
		return Applied{}, errEmpty
	}
	return out, nil
}

// summary is the audit row's detail: the first subjects of each kind of change.
func summary(changes []ruleset.Change) map[string]string {
	const most = 20
	subjects := map[ruleset.ChangeKind][]string{}
	for _, c := range changes {
		subjects[c.Kind] = append(subjects[c.Kind], c.Subject)
	}
	detail := map[string]string{}
	for kind, list := range subjects {
		if len(list) > most {
			list = append(list[:most], fmt.Sprintf("and %d more", len(list)-most))
		}
		detail[string(kind)] = strings.Join(list, "; ")
	}
	return detail
}

const (
	// intentWait is how long replicas have to report the first apply's intent.
	intentWait = 10 * time.Second
	// faultsWait is how long they have to say what they make of new rules. It outlasts
	// their wait for a new issuer's keys.
	faultsWait = 5 * time.Second
)

// declareIntent has every replica promise to serve no public route without a lease, and returns
// the intent's revision. Until then a confirmation means nothing to one that is cut off.
func (s *Service) declareIntent(ctx context.Context, c *auth.Caller, assumeStopped bool) (revision string, err error) {
	err = s.run.Catalog.Write(ctx, func(ctx context.Context, tx catalog.Queries) (err error) {
		if err = tx.PutRulesIntent(ctx, c.String()); err == nil {
			revision, err = tx.RulesRevision(ctx)
		}
		return err
	})
	if err != nil {
		return "", err
	}
	needed := func(r catalog.RulesReport) bool { return !r.Embedded && (r.Live || !assumeStopped) }
	reports, err := s.awaitReports(ctx, intentWait, needed)
	var silent []string
	for _, r := range reports {
		if needed(r) && !r.Current {
			silent = append(silent, r.Replica)
		}
	}
	if len(silent) > 0 {
		err = apierr.New(http.StatusConflict, "Unacknowledged", "Nothing was changed. The first apply needs every replica to acknowledge it, "+
			"since one that is cut off would go on serving the public routes of its own file. These did not: %s. "+
			"Reconnect them or, if they have stopped for good, add --assume-stopped.", strings.Join(silent, ", "))
	}
	if err != nil {
		s.withdrawIntent(ctx, revision)
	}
	return revision, err
}

// withdrawIntent lets public routes do without a lease again. If that fails, the intent
// stays until the next apply.
func (s *Service) withdrawIntent(ctx context.Context, revision string) {
	if revision == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.run.Catalog.Patience)
	defer cancel()
	if err := s.run.Catalog.DeleteRulesIntent(ctx, revision); err != nil {
		s.run.Logger.WarnContext(ctx, "the first apply failed, and public routes need a lease all the same", "error", err)
	}
}

// awaitReports returns the reports once those that are needed are of the stored rules, or at the limit.
func (s *Service) awaitReports(ctx context.Context, limit time.Duration, needed func(catalog.RulesReport) bool) ([]catalog.RulesReport, error) {
	ctx, cancel := context.WithTimeout(ctx, limit+s.run.Catalog.Patience)
	defer cancel()
	for began := time.Now(); ; {
		reports, err := s.run.Catalog.RulesReports(ctx)
		waited := time.Since(began)
		if err != nil || waited >= limit || !slices.ContainsFunc(reports, func(r catalog.RulesReport) bool { return needed(r) && !r.Current }) {
			return reports, err
		}
		if !wait.For(ctx, min(5*time.Millisecond+waited/4, 200*time.Millisecond)) {
			return nil, ctx.Err()
		}
	}
}
