package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/decision/ruleset"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/server/config"
)

const rulesPath = "/management/rules"

func (a *app) rulesCommands() []*cobra.Command {
	return []*cobra.Command{
		a.applyCommand(), command("rules", "Print the rules in force, as a file that apply takes", 0, a.printRules), a.explainCommand(),
	}
}

// readSettings reads a file by itself, without the variables of this machine. "-" is standard input.
func (a *app) readSettings(file string) (config.Config, error) {
	cfg := config.Default()
	read := func() ([]byte, error) { return textfile.Read(file) }
	if file == "-" {
		read = func() ([]byte, error) { return textfile.ReadAll(a.Stdin) }
	}
	text, err := read()
	if err == nil {
		err = cfg.Decode(text)
	}
	cfg.SpellAddresses()
	return cfg, err
}

// faultsOf returns each line of the errors once.
func faultsOf(errs ...error) []string {
	faults, seen := []string{}, map[string]bool{}
	if err := errors.Join(errs...); err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			if !seen[line] {
				faults, seen[line] = append(faults, line), true
			}
		}
	}
	return faults
}

func (a *app) checkCommand() *cobra.Command {
	cmd := command("check FILE", "Check a settings file, and name each fault", 1, func(_ context.Context, args []string) error {
		cfg, err := a.readSettings(args[0])
		faults := faultsOf(err)
		if err == nil {
			faults = faultsOf(cfg.Validate(), gateways.Check(cfg.Rules()))
		}
		err = show(a, struct {
			OK     bool     `json:"ok"`
			Faults []string `json:"faults"`
		}{len(faults) == 0, faults}, func(t table) {
			for _, fault := range faults {
				t.row(args[0] + ": " + fault)
			}
			if len(faults) == 0 {
				t.row(args[0] + ": ok")
			}
		})
		if err == nil && len(faults) > 0 {
			return errReported
		}
		return err
	})
	cmd.Long = `Check a replica's settings file, or a file of rules for "lockstep apply", and exit 1 if it has a fault.
It needs no fleet and no database, and reads neither variables nor the files that the settings name.
The name - reads standard input.`
	return cmd
}

func (a *app) applyCommand() *cobra.Command {
	var in gateways.Application
	cmd := command("apply FILE", "Put a file's issuers, routes and scopes in force on every replica", 1, func(ctx context.Context, args []string) error {
		cfg, err := a.readSettings(args[0])
		if err == nil {
			err = gateways.Check(cfg.Rules())
		}
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		in.Rules = cfg.Rules().Text() // The rest of the file may hold secrets.
		out, err := call[gateways.Applied](ctx, a, http.MethodPut, rulesPath, in)
		if err != nil {
			return err
		}
		err = show(a, out, func(t table) {
			changeRows(t, out.Changes)
			t.row(outcomeOf(out, in.DryRun))
		})
		for _, warning := range slices.Concat(out.Warnings, out.Faults) {
			a.note("%s", warning)
		}
		if err == nil && len(out.Faults) > 0 {
			return errReported
		}
		return err
	})
	cmd.Flags().BoolVar(&in.DryRun, "dry-run", false, "print the difference, and change nothing")
	cmd.Flags().BoolVar(&in.AssumeStopped, "assume-stopped", false, "let the first apply go on without replicas that you know to have been killed")
	return cmd
}

func changeRows(t table, changes []ruleset.Change) {
	for _, c := range changes {
		t.row(string(c.Kind) + " " + c.Subject)
		for _, line := range c.Before {
			t.row("  - " + line)
		}
		for _, line := range c.After {
			t.row("  + " + line)
		}
	}
}

func outcomeOf(out gateways.Applied, dryRun bool) string {
	switch {
	case dryRun && out.First:
		return "Nothing was changed. This would be the first apply, after which the replicas no longer go by their own files."
	case dryRun && len(out.Changes) > 0:
		return "Nothing was changed."
	case len(out.Changes) == 0 && !out.First:
		return "No changes: these rules are in force already."
	}
	return "In force on every replica."
}

func (a *app) printRules(ctx context.Context, _ []string) error {
	out, err := get[gateways.InForce](ctx, a, rulesPath)
	if err != nil {
		return err
	}
	if a.json {
		return show(a, out, nil)
	}
	if out.AppliedAt.IsZero() {
		a.note("No rules have been applied, so these are from the file of the replica that answered.")
	} else {
		a.note("Applied at %s by %s.", timestamp(out.AppliedAt), out.AppliedBy)
	}
	_, err = fmt.Fprint(a.Stdout, out.Rules)
	return err
}
