package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/lockstep-cache/lockstep/internal/base/spelling"
)

// suggestCommands makes each command under parent that holds others answer a
// mistyped one with the nearest.
func suggestCommands(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.HasSubCommands() {
			cmd.Args = unknownCommand
			suggestCommands(cmd)
		}
	}
}

func unknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, member := range cmd.Commands() {
		if member.IsAvailableCommand() {
			names = append(names, member.Name())
		}
	}
	if name := spelling.Nearest(args[0], names); name != "" {
		return fmt.Errorf("unknown command %q for %q%s", args[0], cmd.CommandPath(), spelling.Hint("%q", name))
	}
	return fmt.Errorf("unknown command %q for %q; see `%[2]s --help`", args[0], cmd.CommandPath())
}

// explainFlag blames a mistyped command before the flags that follow it.
func explainFlag(cmd *cobra.Command, err error) error {
	if args := cmd.Flags().Args(); cmd.HasSubCommands() && len(args) > 0 {
		return unknownCommand(cmd, args)
	}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() == "" {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
		if name := spelling.Nearest(unknown.GetSpecifiedName(), names); name != "" {
			return fmt.Errorf("%w%s See `%s --help`", err, spelling.Hint("--%s", name), cmd.CommandPath())
		}
	}
	return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
}

// warn tells of a likely mistake. Unlike a note it is shown with --json too.
func (a *app) warn(text string) { fmt.Fprintln(a.Stderr, "lockstep: warning:", text) }
