package cli

import "github.com/spf13/cobra"

func (a *app) devCommands() []*cobra.Command { return nil }
