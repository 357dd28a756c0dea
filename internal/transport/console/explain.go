package console

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

const whyTitle = "Why was this denied?"

func (v *visit) whyTabs() []ui.Link {
	atGateway := v.r.URL.Path == explainPath
	return []ui.Link{{Text: "An action", URL: simulatorPath, Current: !atGateway}, {Text: "A request at a gateway", URL: explainPath, Current: atGateway}}
}

// explainURL asks about a principal's request.
func explainURL(q gateways.Question) string {
	return explainPath + "?" + url.Values{"gateway": {q.Gateway}, "method": {q.Method}, "path": {q.Path}, "principal": {q.Principal}, "source": {q.SourceIP}}.Encode()
}

// explainPage posts its form, which may hold a token. A link can ask about a principal.
func explainPage(v *visit) (*ui.Page, error) {
	edition, err := v.Gateways.Edition(v.ctx, v.caller)
	if err != nil {
		return nil, err
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(edition.Gateways)), func(name string) bool { return edition.Gateways[name].DynamoDB })
	p := &ui.Page{Title: whyTitle, Tabs: v.whyTabs(), Lead: "Decides a request as a gateway would, and names the route and the check that settle it."}
	if len(names) == 0 {
		return p.Add(ui.Section{Note: "The fleet has no gateway with routes."}), nil
	}
	form := &ui.Form{ID: "explain", Submit: "Explain", Fields: []*ui.Field{
		{Name: "gateway", Label: "Gateway", Input: ui.Select, Options: ui.Options(names...)},
		{Name: "method", Label: "Method", Value: http.MethodGet, Options: ui.Options("GET", "POST", "PUT", "PATCH", "DELETE")},
		{Name: "path", Label: "Path", Placeholder: "/orders/7", Hint: "Or a whole URL, if the host or TLS matters."},
		{Name: "token", Label: "Token", Input: ui.Password, Optional: true},
		{Name: "principal", Label: "Principal", Optional: true, Hint: "In place of a token: an ARN, a user's name, role/NAME or service-account/NAME."},
		{Name: "source", Label: "Client's address", Optional: true, Hint: "Without it, the address is in doubt."},
	}}
	p.Add(ui.Section{Forms: forms(form)})
	form.Do = func(in ui.Values) (ui.Outcome, error) {
		out, err := v.Gateways.Explain(v.ctx, v.caller, gateways.Question{
			Gateway: in["gateway"], Method: in["method"], Path: in["path"], Token: in["token"], Principal: in["principal"], SourceIP: in["source"],
		})
		if err != nil {
			return ui.Outcome{}, err
		}
		p.Sections = slices.Insert(p.Sections, 0, explanationSection(out))
		return ui.Outcome{Page: p}, nil
	}
	if query := v.r.URL.Query(); !v.posting() && query.Get("path") != "" {
		query.Del("token")
		if _, err := form.Do(form.Fill(query)); err != nil {
			form.Error = v.explain(err).Message
		}
	}
	return p, nil
}

func explanationSection(e gateways.Explanation) ui.Section {
	s := ui.Section{Title: "Decision", Code: e.Statement, Verdict: &ui.Notice{Tone: ui.Bad, Text: capital(strings.TrimSuffix(e.Reason, ".")) + "."}}
	answer := ui.Badge(ui.Bad, fmt.Sprint(e.Status, " ", e.Code))
	if e.Status == http.StatusOK {
		s.Verdict.Tone, answer = ui.Good, ui.Badge(ui.Good, "allowed")
	}
	s.Facts = []ui.Fact{fact("Answer", answer), fact("Principal", ui.Mono(e.Principal))}
	for i, r := range e.Routes {
		label := "Route"
		if i > 0 {
			label = "Route of another reading"
		}
		s.Facts = append(s.Facts, fact(label, ui.Cell{Text: r.Match, Mono: true, Detail: r.Needs}))
	}
	return s
}
