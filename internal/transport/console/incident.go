package console

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

func leakedKeyURL(id string) string { return leakedKeyPath + "?id=" + url.QueryEscape(id) }

func leakedKeyPage(v *visit) (*ui.Page, error) {
	find := &ui.Form{ID: "find", Submit: "Trace", Fields: []*ui.Field{{Name: "id", Label: "Access key ID", Placeholder: "AKIA… or ASIA…"}}}
	ref := admin.KeyRef{ID: find.Fill(v.r.URL.Query())["id"]}
	p := &ui.Page{Title: "Leaked key", Lead: "Find whose an access key is and what it did, and end it with every credential that came from it."}
	if ref.ID == "" {
		return p.Add(ui.Section{Forms: forms(find)}), nil
	}
	r, err := v.Admin.ShowKey(v.ctx, v.caller, ref)
	if err != nil {
		return refusedQuery(p, find, err)
	}
	p.Title, p.Lead, p.Trail = ref.ID, "", []ui.Link{link(p.Title, leakedKeyPath)}
	everything := auditBy("credential", ref.ID) + "&include=" + admin.IncludeDescendants
	changes := auditTable(r.Changes.Data[:min(len(r.Changes.Data), pageSize)])
	if changes.Empty = "None. Reads and decisions are not recorded."; len(r.Changes.Data) > pageSize {
		changes.Pager = []ui.Link{link(fmt.Sprintf("These are the newest %d. Show all", pageSize), everything)}
	}
	p.Add(
		ui.Section{Facts: keyFacts(r.Key), Forms: v.revocations(ref)},
		ui.Section{Title: "Descendants", Note: "The keys that it made and the sessions that it obtained, and theirs in turn.", Table: keyTable(r.Descendants, everything)},
		ui.Section{Title: "Left to look at", Note: "What they changed. Revoking undoes none of it.", Table: activityTable("Target", r.Changed, everything, ui.Text)},
	)
	if r.Untraced.Total > 0 {
		p.Add(ui.Section{
			Title: "Perhaps theirs too", Note: "An earlier release recorded these changes without their credential, so what they issued is not among the descendants.",
			Table: activityTable("Actor", r.Untraced, auditPath, func(actor string) ui.Cell { return ui.LinkTo(actor, auditBy("actor", actor)) }),
		})
	}
	return p.Add(ui.Section{Title: "Changes", Table: changes}), nil
}

func (v *visit) revocations(ref admin.KeyRef) []*ui.Form {
	revoke := func(descendants bool) func(ui.Values) (ui.Outcome, error) {
		return func(ui.Values) (ui.Outcome, error) {
			r, err := v.Admin.RevokeKey(v.ctx, v.caller, admin.KeyRevocation{KeyRef: ref, Descendants: descendants})
			switch {
			case err != nil:
				return ui.Outcome{}, err
			case r.Announced != nil:
				return ui.Outcome{Notice: r.Announced.String()}, nil
			}
			return inForce("Ended %s.", plural(r.Ended.Total, "credential")), nil
		}
	}
	return forms(
		&ui.Form{ID: "revoke-all", Submit: "Revoke with descendants", Do: revoke(true),
			Warning: "This key and every key that descends from it become inactive, and their sessions end for good. That includes any that its rightful owner made."},
		&ui.Form{ID: "revoke", Submit: "Revoke only this key", Do: revoke(false),
			Warning: "Its sessions end too. The keys that it made go on working."},
	)
}

func keyFacts(k catalog.Key) []ui.Fact {
	facts := []ui.Fact{
		fact("Owner", ui.Text(k.Owner)), fact("State", keyState(k)), fact("Last used", ui.Time(k.LastUsedAt)),
		fact("Created", ui.Time(k.CreatedAt)), fact("Parent", keyCell(k.ParentID)),
	}
	if !k.ExpiresAt.IsZero() {
		facts = append(facts, fact("Expires", ui.Time(k.ExpiresAt)))
	}
	return facts
}

func keyCell(id string) ui.Cell {
	if id == "" {
		return ui.Cell{}
	}
	return ui.Cell{Text: id, URL: leakedKeyURL(id), Mono: true}
}

// keyState draws attention to a key that works.
func keyState(k catalog.Key) ui.Cell {
	if k.State == catalog.KeyActive {
		return ui.Badge(ui.Warning, string(k.State))
	}
	return ui.Badge(ui.Neutral, string(k.State))
}

func keyTable(keys catalog.Part[catalog.Key], trail string) *ui.Table {
	t := &ui.Table{Columns: ui.Columns("Access key ID", "State", "Owner", "Last used"), Empty: "None.", Pager: omitted(keys, trail)}
	for _, k := range keys.Data {
		owner := ui.Cell{Text: k.Owner, Detail: "from " + k.ParentID + " at " + ui.Time(k.CreatedAt).Text}
		t.Add(keyCell(k.ID), keyState(k), owner, ui.Time(k.LastUsedAt))
	}
	return t
}

func activityTable(title string, all catalog.Part[catalog.Activity], trail string, cell func(name string) ui.Cell) *ui.Table {
	t := &ui.Table{Columns: ui.Columns(title, "Actions", "#Changes", "Last"), Empty: "Nothing.", Pager: omitted(all, trail)}
	for _, a := range all.Data {
		t.Add(cell(a.Name), ui.Text(strings.Join(a.Actions, ", ")), ui.Count(a.Count), ui.Time(a.LastAt))
	}
	return t
}

// omitted leads to the audit trail for what a part leaves out.
func omitted[T any](p catalog.Part[T], trail string) []ui.Link {
	if len(p.Data) == p.Total {
		return nil
	}
	return []ui.Link{link(ui.Count(p.Total-len(p.Data)).Text+" more are in the audit trail", trail)}
}
