package cli

import "github.com/spf13/cobra"

func (a *app) iamCommands() []*cobra.Command { return nil }
