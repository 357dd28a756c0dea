package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/cli/probe"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

func (a *app) fleetCommands() []*cobra.Command {
	return []*cobra.Command{
		command("status", "List the live replicas and the witnesses", 0, a.status),
		a.lostCommand(),
		a.declareDeadCommand(),
		command("probe", "Revoke a throwaway key and check that every replica refuses it", 0, func(ctx context.Context, _ []string) error {
			c, err := a.client()
			if err != nil {
				return err
			}
			return a.probe(ctx, c)
		}),
	}
}

func (a *app) declareDeadCommand() *cobra.Command {
	var yes bool
	cmd := command("declare-dead", "Stop waiting for the processes that hold up writes, which you know to be dead", 0, func(ctx context.Context, _ []string) error {
		if !yes {
			return errors.New("a process that still runs could then accept revoked credentials; " +
				"check that those which `lockstep status` names are dead, and add --yes to go ahead")
		}
		out, err := call[admin.Dead](ctx, a, http.MethodPost, clusterPath+"/declare-dead", ops.None{})
		if err != nil {
			return err
		}
		return show(a, out, func(t table) {
			t.row(fmt.Sprintf("Declared dead: %s. Changes are confirmed.", cmp.Or(strings.Join(out.Replicas, ", "), "none, since none was holding up writes")))
		})
	})
	cmd.Flags().BoolVar(&yes, "yes", false, "confirm that every process without a lease is dead")
	return cmd
}

// probe prints a probe's report, and fails unless every replica passed.
func (a *app) probe(ctx context.Context, c client.Client) error {
	report, err := probe.Run(ctx, c)
	if err != nil {
		return err
	}
	err = show(a, report, func(t table) {
		t.row("Revoked a key that every replica had cached; confirmed in " + milliseconds(report.Revoke) + ".")
		t.row("REPLICA", "ADDRESS", "BEFORE", "STRAIGHT AFTER")
		for _, r := range report.Replicas {
			before, after := "allowed in "+milliseconds(r.Allow), fmt.Sprintf("%s in %s", r.Outcome, milliseconds(r.Refuse))
			if r.Outcome == probe.Unchecked {
				before, after = "-", string(r.Outcome)
			}
			if r.Detail != "" {
				after += " (" + r.Detail + ")"
			}
			t.row(r.ID, r.Address, before, after)
		}
	})
	faults := report.Faults
	if !report.Passed() {
		faults = slices.Insert(faults, 0, fmt.Sprintf("not every one of the %d replicas was seen to refuse the key", len(report.Replicas)))
	}
	if err == nil && faults != nil {
		return errors.New("the probe failed: " + strings.Join(faults, "\n"))
	}
	return err
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.1f ms", d.Seconds()*1000) }
