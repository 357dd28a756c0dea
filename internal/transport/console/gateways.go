package console

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/operation/vitals"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

// gatewaysPage shows one gateway at a time, with the traffic of the whole fleet.
func gatewaysPage(v *visit) (*ui.Page, error) {
	edition, err := v.Gateways.Edition(v.ctx, v.caller)
	if err != nil {
		return nil, err
	}
	cluster, reports, err := v.survey()
	if err != nil {
		return nil, err
	}
	p := &ui.Page{Title: "Gateways", Lead: "No rules have been applied, so these are from the file of " + v.ReplicaID + "."}
	if stored := edition.Stored; stored.Applied {
		p.Lead = fmt.Sprintf("The rules that %s applied at %s.", stored.By, ui.Time(stored.At).Text)
	}
	if outage := cluster.Outage(); outage != "" {
		p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning, Text: outage + " Traffic cannot be gathered meanwhile."})
	}
	for _, fault := range cluster.RuleFaults {
		p.Notices = append(p.Notices, ui.Notice{Tone: ui.Bad, Text: fault})
	}
	for _, r := range cluster.Replicas {
		if report, _ := reportOf(reports, r.ID); r.Address != "" && (report == nil || report.Late) { // An embedding service has no address.
			p.Notices = append(p.Notices, ui.Notice{Tone: ui.Warning, Text: r.ID + " did not answer, so its latest traffic is missing."})
		}
	}
	names := slices.Sorted(maps.Keys(edition.Gateways))
	if len(names) == 0 {
		return p.Add(ui.Section{Note: "The fleet has no gateway. Put a file with a [[gateway]] in force with lockstep apply."}), nil
	}
	g := edition.Gateways[cmp.Or(v.query("name"), names[0])]
	if g == nil {
		return nil, apierr.NotFound("There is no such gateway.")
	}
	for _, name := range names {
		p.Tabs = append(p.Tabs, ui.Link{Text: name, URL: v.with("name", name), Current: name == g.Name})
	}
	return p.Add(
		ui.Section{Facts: []ui.Fact{
			fact("Account", ui.Text(cmp.Or(g.AccountID, "The default one"))),
			fact("OIDC issuers", ui.Mono(strings.Join(g.Tokens.Issuers, ", "))),
			fact("Audience", ui.Mono(strings.Join(g.Tokens.Audience, ", "))),
		}},
		ui.Section{Title: "Routes", Note: "Requests to all replicas, since each one started", Table: routeTable(g, reports)},
		ui.Section{Title: "Latest refusals", Note: "Newest first", Table: refusalTable(g, reports)},
	), nil
}

func routeTable(g *ruleset.Compiled, reports []vitals.Report) *ui.Table {
	totals := map[string]gateways.Counts{}
	for _, r := range reports {
		for route, c := range r.Gateways[g.Name].Routes {
			totals[route] = totals[route].Plus(c)
		}
	}
	t := &ui.Table{Columns: ui.Columns("Route", "Who may pass", "#Allowed", "#Denied", "#Unauthenticated", "#Unavailable"), Empty: "This gateway has no routes, and has had no requests."}
	add := func(route string, name ui.Cell, needs string) {
		c := totals[route]
		t.Add(name, ui.Text(needs), ui.Count(c.Allowed), ui.Count(c.Denied), ui.Count(c.Unauthenticated), ui.Count(c.Unavailable))
	}
	for _, rule := range g.Routes {
		add(rule.Match, ui.Mono(rule.Match), rule.Requirement())
	}
	for _, operation := range slices.Sorted(maps.Keys(totals)) {
		if g.DynamoDB && operation != "" {
			add(operation, ui.Mono(operation), "whoever the policies allow")
		}
	}
	if _, unrouted := totals[""]; unrouted {
		add("", ui.Text("No route"), "nobody")
	}
	return t
}

func refusalTable(g *ruleset.Compiled, reports []vitals.Report) *ui.Table {
	var all []auth.Entry
	for _, r := range reports {
		all = append(all, r.Gateways[g.Name].Refusals...)
	}
	slices.SortFunc(all, func(a, b auth.Entry) int { return b.Time.Compare(a.Time) })
	t := &ui.Table{Columns: ui.Columns("Time and request id", "Request", "Caller", "Answer", "Why"), Empty: "No request has been refused."}
	for _, e := range all[:min(len(all), gateways.LatestRefusals)] {
		when, request := ui.Time(e.Time), ui.Cell{Text: e.Method + " " + e.Path, Mono: true, Detail: e.Source}
		when.Detail = e.RequestID
		if strings.HasPrefix(e.Principal, "arn:") && !g.DynamoDB {
			request.URL = explainURL(gateways.Question{Gateway: g.Name, Method: e.Method, Path: e.Path, Principal: e.Principal, SourceIP: e.Source})
		}
		t.Add(when, request, ui.Cell{Text: shortPrincipal(e.Principal), Detail: e.Credential()},
			ui.Badge(ui.Bad, fmt.Sprint(e.Status)), ui.Cell{Text: strings.TrimPrefix(e.Reason, "User: "+e.Principal+" is "), Detail: e.Cause})
	}
	return t
}

// shortPrincipal leaves out the start of an ARN, for which a row has no room.
func shortPrincipal(name string) string {
	if parts := strings.SplitN(name, ":", 6); len(parts) == 6 && parts[0] == "arn" {
		return parts[5]
	}
	return name
}
