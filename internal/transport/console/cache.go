package console

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/vitals"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

// flushWord must be typed to invalidate the scope "all".
const flushWord = "INVALIDATE"

func cachePage(v *visit) (*ui.Page, error) {
	cluster, reports, err := v.survey()
	if err != nil {
		return nil, err
	}
	if outage := cluster.Outage(); outage != "" {
		return nil, apierr.New(http.StatusServiceUnavailable, apierr.CodeUnavailable, "%s", outage)
	}
	chosen := v.query("replica")
	p := &ui.Page{
		Title: "Cache", Lead: "What the replicas hold in memory, counted since each one started.",
		Actions: []ui.Link{link("Invalidate…", "#invalidate")},
		Tabs:    []ui.Link{{Text: "Whole fleet", URL: cachePath, Current: chosen == ""}},
	}
	for _, r := range cluster.Replicas {
		p.Tabs = append(p.Tabs, ui.Link{Text: r.ID, URL: v.with("replica", r.ID), Current: chosen == r.ID})
		if report, _ := reportOf(reports, r.ID); report == nil {
			p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning, Text: r.ID + " did not answer, and is not counted."})
		} else if report.Late {
			p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning, Text: fmt.Sprintf("%s did not answer. Its counters are %s old.", r.ID, ui.Duration(report.Age))})
		}
	}
	reports = slices.DeleteFunc(reports, func(r vitals.Report) bool { return chosen != "" && r.ReplicaID != chosen })
	confirm := &ui.Form{ID: "confirm", Submit: "Confirm now", Do: func(ui.Values) (ui.Outcome, error) {
		_, err := v.Admin.Confirm(v.ctx, v.caller, ops.None{})
		return ui.Outcome{Notice: "All that has committed is in force on every replica."}, err
	}}
	return p.Add(
		ui.Section{Table: counterTable(reports)},
		ui.Section{Title: "Invalidate", Anchor: "invalidate", Half: true, Forms: forms(v.invalidationForm()),
			Note: "Drops entries on every replica. Only a change that the triggers did not see needs it."},
		ui.Section{Title: "Confirm", Half: true, Forms: forms(confirm),
			Note: "After changing the tables by hand, wait until no replica can serve the old data."},
	), nil
}

func counterTable(reports []vitals.Report) *ui.Table {
	t := &ui.Table{
		Columns: ui.Columns("Cache", "#Entries", "#Hit ratio", "#Hits", "#Stale hits", "#Negative hits", "#Misses",
			"#Refreshes done", "#Refreshes failed", "#Refreshes skipped", "#Refreshes dropped", "#Invalidated"),
		Empty: "No such replica has reported. It may have left the fleet.",
	}
	totals := map[string]cache.Stats{}
	for _, r := range reports {
		for name, s := range r.Caches {
			totals[name] = addStats(totals[name], s)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(totals)) {
		s, title := totals[name], ui.Mono(name)
		if s.PassThrough {
			title.Detail = "disabled: reads pass through"
		}
		if s.Verified > 0 {
			title.Detail = admin.Verified(cache.Usage{Verified: int64(s.Verified), Stale: int64(s.MissedWrites)})
		}
		t.Add(title, ui.Count(s.EntryCount), ui.Text(hitRatio(vitals.ReadsOf(s))),
			ui.Count(s.Hits), ui.Count(s.StaleHits), ui.Count(s.NegativeHits), ui.Count(s.Misses),
			ui.Count(s.RefreshSuccess), ui.Count(s.RefreshFailure), ui.Count(s.RefreshSkippedInflight), ui.Count(s.RefreshDroppedEpoch),
			ui.Count(s.Invalidations))
	}
	return t
}

func addStats(a, b cache.Stats) cache.Stats {
	return cache.Stats{
		Hits: a.Hits + b.Hits, StaleHits: a.StaleHits + b.StaleHits, Misses: a.Misses + b.Misses, NegativeHits: a.NegativeHits + b.NegativeHits,
		RefreshSuccess: a.RefreshSuccess + b.RefreshSuccess, RefreshFailure: a.RefreshFailure + b.RefreshFailure,
		RefreshSkippedInflight: a.RefreshSkippedInflight + b.RefreshSkippedInflight, RefreshDroppedEpoch: a.RefreshDroppedEpoch + b.RefreshDroppedEpoch,
		Verified: a.Verified + b.Verified, MissedWrites: a.MissedWrites + b.MissedWrites,
		Invalidations: a.Invalidations + b.Invalidations, EntryCount: a.EntryCount + b.EntryCount, PassThrough: a.PassThrough || b.PassThrough,
	}
}

func (v *visit) invalidationForm() *ui.Form {
	scopeField := &ui.Field{Name: "scope", Label: "Scope", Input: ui.Switch, Value: "user"}
	selectors := []*ui.Field{
		{Name: "account_id", Label: "Account ID", Placeholder: "12 digits"},
		{Name: "access_key_id", Label: "Access key ID"},
		{Name: "user_name", Label: "User name"},
		{Name: "user_names", Label: "User names", Hint: "Separated by commas or spaces."},
		{Name: "role_name", Label: "Role name"},
		{Name: "table_name", Label: "Table name"},
		{Name: "arn", Label: "Resource ARN"},
		{Name: "issuer", Label: "Issuer URL"},
	}
	for _, scope := range v.Admin.Scopes() {
		scopeField.Options = append(scopeField.Options, ui.Option{Value: scope.Name, Label: scope.Name + ": " + scope.Summary})
		for _, field := range selectors {
			if slices.Contains(scope.Selectors, field.Name) {
				field.When = append(field.When, scope.Name)
			}
		}
	}
	word := &ui.Field{Name: "confirm", Label: "Type " + flushWord + " to confirm", When: []string{admin.ScopeAll},
		Hint: "Every replica will reload all that it uses from Postgres."}
	selectors = slices.DeleteFunc(selectors, func(f *ui.Field) bool { return f.When == nil })
	return &ui.Form{
		ID: "invalidate", Submit: "Invalidate", Fields: slices.Concat([]*ui.Field{scopeField}, selectors, []*ui.Field{word}),
		Do: func(in ui.Values) (ui.Outcome, error) {
			confirmed := in["confirm"] == flushWord
			if in["scope"] == admin.ScopeAll && !confirmed {
				return ui.Outcome{}, apierr.Invalid("Type %s to empty every cache on every replica.", flushWord)
			}
			done, err := v.Admin.Invalidate(v.ctx, v.caller, admin.Invalidation{Scope: in["scope"], Confirm: confirmed, Selectors: admin.Selectors{
				AccountID: in["account_id"], AccessKeyID: in["access_key_id"], UserName: in["user_name"], UserNames: in.List("user_names"),
				RoleName: in["role_name"], TableName: in["table_name"], ARN: in["arn"], Issuer: in["issuer"],
			}})
			return inForce("Invalidated the scope %s in %s.", done.Scope, strings.Join(done.Invalidated, ", ")), err
		},
	}
}
