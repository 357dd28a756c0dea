package console

import (
	"bytes"
	"cmp"
	"encoding/json"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

// simulatorPage takes its question in the URL, so that an answer can be shared.
func simulatorPage(v *visit) (*ui.Page, error) {
	form := &ui.Form{ID: "simulate", Submit: "Explain", Fields: []*ui.Field{
		{Name: "principal", Label: "Principal", Hint: "An ARN, or a user's name in the default account."},
		{Name: "action", Label: "Action", Placeholder: "dynamodb:GetItem"},
		{Name: "resource", Label: "Resource", Optional: true, Placeholder: "*"},
		{Name: "context", Label: "Condition keys", Input: ui.Area, Optional: true, Placeholder: "aws:SourceIp=192.0.2.7",
			Hint: "One key=value on each line; repeat a key for a list. The principal's own keys and tags are filled in."},
	}}
	in := form.Fill(v.r.URL.Query())
	p := &ui.Page{
		Title: whyTitle, Tabs: v.whyTabs(), Lead: "Decides a request by the policies now in force, and names the statement that settles it.",
		Sections: []ui.Section{{Forms: forms(form)}},
	}
	if in["action"] == "" {
		return p, nil
	}
	answer, err := v.simulate(in)
	if err != nil {
		form.Error = v.explain(err).Message
	}
	return p.Add(answer...), nil
}

// principal finds the identity that an ARN, a kind/name or a user's name stands
// for. A role's session stands for the role.
func (v *visit) principal(text string) (_ identityVisit, err error) {
	var accountID string
	if parts := strings.SplitN(text, ":", 6); len(parts) == 6 && parts[0] == "arn" {
		accountID, text = parts[4], parts[5]
	} else if accountID, err = v.Edge.Auth.DefaultAccount(v.ctx); err != nil {
		return identityVisit{}, err
	}
	who := iam.Who{Kind: catalog.User, Name: lastSegment(text)}
	switch kind, rest, found := strings.Cut(text, "/"); {
	case !found:
	case kind == "assumed-role":
		who.Kind = catalog.Role
		who.Name, _, _ = strings.Cut(rest, "/")
	case kind == "user", kind == "group", kind == "role":
		who.Kind = catalog.Kind(kind)
	default:
		return identityVisit{}, apierr.Invalid("The principal must be a user, a group, a role or a role's session.")
	}
	in, err := v.enter(accountID)
	if err != nil {
		return identityVisit{}, err
	}
	return in.lookUp(who)
}

func (v *visit) simulate(in ui.Values) ([]ui.Section, error) {
	who, err := v.principal(in["principal"])
	if err != nil {
		return nil, err
	}
	context, err := pairs("Condition keys", in["context"])
	if err != nil {
		return nil, err
	}
	question := iam.Simulation{ActionNames: []string{in["action"]}, ResourceARNs: []string{cmp.Or(in["resource"], "*")}}
	for name, values := range context {
		question.ContextEntries = append(question.ContextEntries, iam.ContextEntry{Name: name, Values: values})
	}
	answers, err := v.IAM.SimulatePrincipalPolicy(v.ctx, who.as, iam.PrincipalSimulation{PrincipalPolicies: iam.PrincipalPolicies{SourceARN: who.identity.ARN}, Simulation: question})
	if err != nil {
		return nil, err
	}
	e := answers.Results[0]
	s := ui.Section{Title: "Decision", Verdict: &ui.Notice{Tone: ui.Bad, Text: capital(e.Reason) + "."}, Facts: []ui.Fact{
		fact("Principal", ui.Cell{Text: who.identity.ARN, URL: who.identityURL(who.who), Mono: true}),
	}}
	switch e.Decision {
	case policy.Allow.String():
		s.Verdict.Tone = ui.Good
	case policy.ImplicitDeny.String():
		s.Verdict.Text = "Denied: " + e.Reason + "."
	}
	if e.Boundary != nil {
		say := ui.Badge(ui.Bad, "does not allow it")
		if e.Boundary.AllowedByPermissionsBoundary {
			say = ui.Badge(ui.Good, "allows it")
		}
		s.Facts = append(s.Facts, fact("Permissions boundary", say))
	}
	if len(e.MissingContextValues) > 0 {
		s.Facts = append(s.Facts, fact("Condition keys that were not given", ui.Cell{
			Text: strings.Join(e.MissingContextValues, ", "), Mono: true, Detail: "A real request may have them, and get another answer.",
		}))
	}
	if len(e.MatchedStatements) > 0 {
		matched := e.MatchedStatements[0]
		source, document, err := who.grant(matched.Grant)
		if err != nil {
			return nil, err
		}
		s.Facts, s.Code = append(s.Facts, fact("Deciding policy", source)), statementIn(document, matched.StartPosition)
	}
	return []ui.Section{s}, nil
}

// grant returns a link to a policy and its text, given its name in a decision:
// an ARN, or kind/holder/name for an inline one.
func (v accountVisit) grant(name string) (ui.Cell, string, error) {
	parts := strings.Split(name, "/")
	if strings.HasPrefix(name, "arn:") || len(parts) != 3 {
		p, version, err := v.managedDocument(name, "")
		if err != nil {
			return ui.Cell{}, "", err
		}
		return ui.Cell{Text: p.Name, URL: v.policyURL(p.ARN), Detail: "managed, version " + version.ID}, string(version.Document), nil
	}
	holder := identityVisit{accountVisit: v, who: iam.Who{Kind: catalog.Kind(parts[0]), Name: parts[1]}}
	p, err := v.IAM.GetInlinePolicy(v.ctx, v.as, iam.InlineRef{Who: holder.who, PolicyName: parts[2]})
	return ui.Cell{Text: parts[2], URL: holder.inlineURL(parts[2]), Detail: "inline, of the " + parts[0] + " " + parts[1]}, string(p.PolicyDocument), err
}

// statementIn returns the statement that starts at a position, laid out. If the
// policy has just been replaced, none may start there, and it returns "".
func statementIn(document string, start policy.Position) string {
	for range start.Line - 1 {
		_, document, _ = strings.Cut(document, "\n")
	}
	rest := []rune(document)
	var statement json.RawMessage
	var out bytes.Buffer
	if start.Column < 1 || start.Column > len(rest) ||
		json.NewDecoder(strings.NewReader(string(rest[start.Column-1:]))).Decode(&statement) != nil ||
		json.Indent(&out, statement, "", "  ") != nil {
		return ""
	}
	return out.String()
}
