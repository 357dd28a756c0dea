package console

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

func serviceAccountsPage(v *visit) (*ui.Page, error) {
	include := v.query("include")
	list, err := v.Tokens.List(v.ctx, v.caller, tokens.ListQuery{Include: include})
	if err != nil {
		return nil, err
	}
	scopes, err := v.Tokens.Scopes(v.ctx, v.caller, ops.None{})
	if err != nil {
		return nil, err
	}
	t := &ui.Table{
		Columns: ui.Columns("Name", "Scope", "Status", "Account", "Expires", "Last used"),
		Empty:   "No service accounts yet. Each gives a program a bearer token that can be revoked at once.",
	}
	for _, a := range paged(v, t, found(v, list.Data, func(a catalog.ServiceAccount) string { return a.Name })) {
		t.Add(ui.Cell{Text: a.Name, URL: under(serviceAccountsPath, a.ID), Detail: a.Description}, ui.Mono(a.Scope),
			tokenStatus(a.Revocation, orZero(a.ExpiresAt)), accountCell(a.AccountID), ui.Time(orZero(a.ExpiresAt)), ui.Time(orZero(a.LastUsedAt)))
	}
	p := &ui.Page{Title: "Service accounts", Lead: "Programs that hold a token which Lockstep issued."}
	for _, tab := range []struct{ text, include string }{{"Current", ""}, {"With revoked", "revoked"}, {"With executions", "revoked,executions"}} {
		target := strings.TrimSuffix(serviceAccountsPath+"?include="+tab.include, "?include=")
		p.Tabs = append(p.Tabs, ui.Link{Text: tab.text, URL: target, Current: tab.include == include})
	}
	return p.Add(ui.Section{Table: t, Forms: v.searchable(t, v.newServiceAccountForm(scopes.Data))}), nil
}

func orZero(t *time.Time) time.Time {
	if t == nil {
		return time.Time{}
	}
	return *t
}

func tokenStatus(r catalog.Revocation, expires time.Time) ui.Cell {
	switch {
	case r.RevokedAt != nil:
		return ui.Cell{Text: "revoked", Tone: ui.Bad, Detail: strings.TrimSuffix("by "+r.RevokedBy+": "+r.Reason, ": ")}
	case expires.IsZero():
		return ui.Badge(ui.Neutral, "no token")
	case time.Now().After(expires):
		return ui.Badge(ui.Neutral, "expired")
	}
	return ui.Badge(ui.Good, "active")
}

func (v *visit) newServiceAccountForm(scopes []catalog.TokenScope) *ui.Form {
	scope := &ui.Field{Name: "scope", Label: "Scope", Input: ui.Switch, Value: auth.ScopeReadOnly}
	for _, s := range scopes {
		scope.Options = append(scope.Options, ui.Option{Value: s.Name, Label: strings.TrimSuffix(s.Name+": "+s.Description, ": ")})
	}
	return &ui.Form{ID: "create", Opener: "New service account", Submit: "Create service account", Fields: []*ui.Field{
		scope,
		{Name: "name", Label: "Name"},
		{Name: "ttl_days", Label: "Token lifetime in days", Optional: true, Placeholder: "the scope's default"},
		{Name: "description", Label: "Description", Optional: true},
		accountField(),
		{Name: "metadata", Label: "Metadata", Input: ui.Area, Optional: true, Hint: "A JSON object. Some scopes take their limits from it."},
	}, Do: func(in ui.Values) (_ ui.Outcome, err error) {
		account := tokens.NewAccount{Name: in["name"], Scope: in["scope"], Description: in["description"], AccountID: in["account_id"], Metadata: json.RawMessage(in["metadata"])}
		if days := in["ttl_days"]; days != "" {
			if account.TTLDays, err = strconv.ParseFloat(days, 64); err != nil || account.TTLDays <= 0 {
				return ui.Outcome{}, apierr.Invalid("The lifetime must be a number of days above zero, not %q.", days)
			}
		}
		issued, err := v.Tokens.Create(v.ctx, v.caller, account)
		return tokenShownOnce(issued), err
	}}
}

func tokenShownOnce(t tokens.Issued) ui.Outcome {
	o := shownOnce("New token for "+t.Name, []ui.Fact{fact("Scope", ui.Mono(t.Scope)), fact("Expires", ui.Time(t.ExpiresAt))},
		[]ui.Fact{fact("Token", ui.Text(t.Token))}, under(serviceAccountsPath, t.IdentityID))
	if t.Warning != "" {
		o.Page.Notices = []ui.Notice{{Tone: ui.Warning, Text: t.Warning}}
	}
	return o
}

func serviceAccountPage(v *visit) (*ui.Page, error) {
	ref := tokens.AccountRef{IdentityID: v.named("id")}
	a, err := v.Tokens.Get(v.ctx, v.caller, ref)
	if err != nil {
		return nil, err
	}
	about := ui.Section{Facts: []ui.Fact{
		fact("Status", tokenStatus(a.Revocation, orZero(a.ExpiresAt))), fact("Scope", ui.Mono(a.Scope)), fact("Account", accountCell(a.AccountID)),
		fact("Identity ID", ui.Mono(a.ID)), fact("Token lifetime", ui.Text(ui.Duration(time.Duration(a.TTLSeconds)*time.Second))),
		fact("Created", ui.Cell{Text: ui.Time(a.CreatedAt).Text, Detail: "by " + a.CreatedBy}),
	}}
	issued := ui.Section{Title: "Tokens", Note: "Lockstep keeps a record of each token, never the token.",
		Table: &ui.Table{Columns: ui.Columns("ID", "Status", "Issued", "Expires", "Last used", ""), Empty: "Every token has expired."}}
	if a.RevokedAt == nil {
		about.Forms = forms(revocationForm("revoke", "the service account "+a.Name, "Every token that it has, or that it issued, stops working. This cannot be undone.",
			func(reason string) (tokens.Revoked, error) {
				return v.Tokens.Revoke(v.ctx, v.caller, tokens.AccountRevocation{AccountRef: ref, Reason: reason})
			}))
		issued.Forms = forms(&ui.Form{ID: "issue", Submit: "Issue another token", Do: func(ui.Values) (ui.Outcome, error) {
			token, err := v.Tokens.Issue(v.ctx, v.caller, ref)
			return tokenShownOnce(token), err
		}})
	}
	for _, t := range paged(v, issued.Table, a.Tokens) {
		var revoke ui.Cell
		if t.RevokedAt == nil {
			revoke = ui.Buttons(revocationForm("revoke:"+t.ID, "the token "+t.ID, "It stops working, and so do the tokens that were refreshed from it or issued by it.",
				func(reason string) (tokens.Revoked, error) {
					return v.Tokens.RevokeToken(v.ctx, v.caller, tokens.TokenRevocation{TokenID: t.ID, Reason: reason})
				}))
		}
		issued.Table.Add(ui.Cell{Text: t.ID, Mono: true, Detail: "ends in " + t.LastFour}, tokenStatus(t.Revocation, t.ExpiresAt), ui.Time(t.IssuedAt), ui.Time(t.ExpiresAt),
			ui.Time(orZero(t.LastUsedAt)), revoke)
	}
	p := (&ui.Page{Title: a.Name, Lead: a.Description, Trail: []ui.Link{link("Service accounts", serviceAccountsPath)}}).Add(about, issued)
	if len(a.Metadata) > len("{}") {
		p.Add(ui.Section{Title: "Metadata", Code: indented(string(a.Metadata))})
	}
	return p, nil
}

func revocationForm(id, subject, warning string, revoke func(reason string) (tokens.Revoked, error)) *ui.Form {
	return &ui.Form{
		ID: id, Submit: "Revoke", Subject: subject, Warning: warning,
		Fields: []*ui.Field{{Name: "reason", Label: "Reason", Optional: true, Hint: "For the audit trail."}},
		Do: func(in ui.Values) (ui.Outcome, error) {
			revoked, err := revoke(in["reason"])
			if revoked.Announced != nil {
				return ui.Outcome{Notice: revoked.Announced.String()}, err
			}
			return inForce("Revoked %s (%s).", subject, plural(int(revoked.Tokens), "token")), err
		},
	}
}
