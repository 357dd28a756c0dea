// Package cli is the lockstep command. Each file holds one family of commands;
// those that manage a fleet are clients of its API and nothing more.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/version"
)

// Process is what a command has of the world outside.
type Process struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	LookupEnv      func(string) (string, bool)
	// Environ, written NAME=value, is searched for mistyped variables.
	Environ []string
}

// app is a Process and the flags that commands share.
type app struct {
	Process
	json     bool
	endpoint string

	configPath  string
	databaseURL string
}

// errReported makes a command exit 1 when its output has already said why.
var errReported = errors.New("reported")

const rootHelp = `An auth frontend whose replicas never serve a revoked credential.

The commands that manage a running fleet read these variables. Add _FILE to a
LOCKSTEP_ name to read its value from a file.

  LOCKSTEP_ENDPOINT        a replica or the balancer (default ` + defaultEndpoint + `)
  LOCKSTEP_ADMIN_USER      the operator (default admin)
  LOCKSTEP_ADMIN_PASSWORD  the operator's password
  LOCKSTEP_TOKEN           a service token, used in place of the password
  SSL_CERT_FILE            on Linux, a private certificate authority

They send a credential to another machine only over https, unless
LOCKSTEP_ALLOW_PLAIN_HTTP is true.`

// Run runs the command that args name and returns its exit code.
func Run(ctx context.Context, args []string, p Process) int {
	a := &app{Process: p}
	root := &cobra.Command{
		Use:           "lockstep",
		Short:         "An auth frontend whose replicas never serve a revoked credential",
		Long:          rootHelp,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print JSON")
	root.PersistentPreRun = a.warnOfVariables
	root.SetFlagErrorFunc(explainFlag)
	addGroup(root, "run", "Run replicas:", slices.Concat(a.devCommands(), a.serverCommands()))
	addGroup(root, "manage", "Manage a running fleet:", a.asClients(slices.Concat(
		a.fleetCommands(), a.rulesCommands(), a.cacheCommands(), a.accountCommands(), a.iamCommands(), a.serviceAccountCommands(), a.connectionCommands())))
	addGroup(root, "offline", "Work offline:", slices.Concat([]*cobra.Command{a.checkCommand()}, a.policyCommands(), a.offlineCommands()))

	suggestCommands(root)
	root.SetArgs(args)
	root.SetIn(p.Stdin)
	root.SetOut(p.Stdout)
	root.SetErr(p.Stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(p.Stderr, "lockstep:", err)
	}
	return 1
}

func addGroup(root *cobra.Command, id, title string, commands []*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: id, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = id
		root.AddCommand(cmd)
	}
}

// command returns a command that takes exactly the arguments that use names after its own name.
func command(use, short string, args int, run func(ctx context.Context, args []string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short,
		Args: func(cmd *cobra.Command, got []string) error {
			if len(got) != args {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return run(cmd.Context(), args) },
	}
}

// family returns a command that only holds others.
func family(use, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(members...)
	return cmd
}
