package console

import (
	"fmt"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/transport/console/ui"
)

const lostPath = Root + "/lost"

func lostPage(v *visit) (*ui.Page, error) {
	lost, err := v.Admin.Lost(v.ctx, v.caller, ops.None{})
	newest := func(shown, total int) string {
		if shown == total {
			return ""
		}
		return fmt.Sprintf(" These are the newest %d of %d.", shown, total)
	}

	changes := ui.Section{
		Title: "Not yet accepted", Note: "Each row is one transaction." + newest(len(lost.Changes.Data), lost.Changes.Total),
		Table: &ui.Table{Columns: ui.Columns("Made", "It touched"), Empty: "No lost change is waiting to be accepted."},
	}
	for _, c := range lost.Changes.Data {
		changes.Table.Add(ui.Time(c.LoggedAt), ui.Text(strings.Join(c.Touched, "; ")))
	}
	replayed := ui.Section{
		Title: "Replayed revocations", Note: "What replicas wrote again in the last week." + newest(len(lost.Replayed.Data), lost.Replayed.Total),
		Table: &ui.Table{Columns: ui.Columns("Made", "Subject", "Outcome"), Empty: "No revocation had to be replayed."},
	}
	for _, r := range lost.Replayed.Data {
		replayed.Table.Add(ui.Time(r.RecordedAt), ui.Text(r.What()), ui.Text(capital(r.Outcome)))
	}

	p := &ui.Page{Title: "Lost changes", Lead: "What a crash, a failover or a restore took back.", Trail: []ui.Link{link("Fleet", Root)}}
	if lost.Changes.Total > 0 {
		p.Notices = []ui.Notice{{Tone: ui.Bad, Text: admin.LostAdvice}}
		changes.Forms = forms(&ui.Form{ID: "accept", Submit: "Accept the loss",
			Warning: "This empties the list and clears the alarm. It brings no change back.",
			Do: func(ui.Values) (ui.Outcome, error) {
				out, err := v.Admin.AcceptLost(v.ctx, v.caller, ops.None{})
				return ui.Outcome{Notice: "Accepted " + plural(int(out.Accepted), "lost change") + "."}, err
			}})
	}
	return p.Add(changes, replayed), err
}
