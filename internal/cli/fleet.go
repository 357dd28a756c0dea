package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/cli/probe"
)

func (a *app) fleetCommands() []*cobra.Command {
	return []*cobra.Command{
		command("status", "List the live replicas and the witnesses", 0, a.status),
		a.lostCommand(),
		command("probe", "Revoke a throwaway key and check that every replica refuses it", 0, func(ctx context.Context, _ []string) error {
			c, err := a.client()
			if err != nil {
				return err
			}
			return a.probe(ctx, c)
		}),
	}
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
	if err == nil && !report.Passed() {
		return fmt.Errorf("the probe failed: not every one of the %d replicas was seen to refuse the key", len(report.Replicas))
	}
	return err
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.1f ms", d.Seconds()*1000) }
