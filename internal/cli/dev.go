package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/dev"
)

func (a *app) devCommands() []*cobra.Command {
	var o dev.Options
	cmd := command("dev", "Run Postgres, replicas and a balancer on this machine, until Ctrl-C", 0, func(ctx context.Context, _ []string) error {
		o.Out = a.Stdout
		if a.json {
			o.Out, o.Ready = a.Stderr, a.Stdout
		}
		return dev.Run(ctx, o)
	})
	flags := cmd.Flags()
	flags.StringVar(&o.Dir, "dir", ".lockstep", "folder for data, credentials and logs")
	flags.IntVar(&o.Port, "port", 8080, "the balancer's port on 127.0.0.1; 0 picks a free one")
	flags.IntVar(&o.Replicas, "replicas", 3, "number of replica processes")
	flags.StringVar(&o.ConfigFile, "config", "", "TOML configuration file for the replicas")
	flags.StringVar(&o.DatabaseURL, "database-url", "", "use this database and start no Postgres")
	return []*cobra.Command{cmd}
}
