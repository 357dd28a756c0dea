package cli

import "github.com/spf13/cobra"

func (a *app) serviceAccountCommands() []*cobra.Command { return nil }
