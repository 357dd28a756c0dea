package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const lostPath = "/management/lost-changes"

func (a *app) lostCommand() *cobra.Command {
	var yes bool
	accept := command("accept", "Take the lost changes off the list, which clears the alarm", 0, func(ctx context.Context, _ []string) error {
		if !yes {
			return errors.New("this empties the list and brings no change back; read `lockstep lost list`, and add --yes to go ahead")
		}
		out, err := call[admin.Accepted](ctx, a, http.MethodPost, lostPath+"/accept", ops.None{})
		if err != nil {
			return err
		}
		return show(a, out, func(t table) { t.row(fmt.Sprintf("Lost changes accepted: %d.", out.Accepted)) })
	})
	accept.Flags().BoolVar(&yes, "yes", false, "confirm that the changes stay lost")
	return family("lost", "See and accept what a failover or a restore lost",
		command("list", "List the lost changes, and the revocations that were replayed", 0, a.listLost), accept)
}

func (a *app) listLost(ctx context.Context, _ []string) error {
	lost, err := get[admin.Losses](ctx, a, lostPath)
	if err != nil {
		return err
	}
	if lost.Changes.Total > 0 {
		a.note("%s", admin.LostAdvice)
	}
	return show(a, lost, func(t table) {
		more := func(shown, total int) {
			if total > shown {
				t.row(fmt.Sprintf("and %d earlier ones", total-shown))
			}
		}
		if lost.Changes.Total == 0 {
			t.row("No lost change is waiting to be accepted.")
		} else {
			t.row("MADE AT", "THE LOST CHANGE TOUCHED")
		}
		for _, c := range lost.Changes.Data {
			t.row(timestamp(c.LoggedAt), strings.Join(c.Touched, "; "))
		}
		more(len(lost.Changes.Data), lost.Changes.Total)
		if lost.Replayed.Total > 0 {
			t.row()
			t.row("MADE AT", "REPLAYED IN THE LAST WEEK", "OUTCOME")
		}
		for _, r := range lost.Replayed.Data {
			t.row(timestamp(r.RecordedAt), r.What(), r.Outcome)
		}
		more(len(lost.Replayed.Data), lost.Replayed.Total)
	})
}
