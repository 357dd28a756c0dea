package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/base/version"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/server"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/server/telemetry"
	"github.com/lockstep-cache/lockstep/migrations"
)

// serverCommands are those that read a replica's settings.
func (a *app) serverCommands() []*cobra.Command {
	commands := []*cobra.Command{a.initCommand(), a.migrateCommand(), a.serveCommand(), a.healthCommand(), a.resealCommand(), a.resetPasswordCommand()}
	for _, cmd := range commands {
		cmd.Flags().StringVar(&a.configPath, "config", "", "TOML configuration file (default $LOCKSTEP_CONFIG)")
		cmd.Flags().StringVar(&a.databaseURL, "database-url", "", "Postgres URL (default $LOCKSTEP_DATABASE_URL)")
	}
	return commands
}

// settings applies the flags, among them listen, over the environment and the file.
func (a *app) settings(listen string) (config.Config, error) {
	path, _ := a.LookupEnv("LOCKSTEP_CONFIG")
	cfg, err := config.Load(cmp.Or(a.configPath, path), a.LookupEnv)
	if err != nil {
		return cfg, err
	}
	cfg.DatabaseURL, cfg.Listen = cmp.Or(a.databaseURL, cfg.DatabaseURL), cmp.Or(listen, cfg.Listen)
	cfg.SpellAddresses()
	return cfg, cfg.Validate()
}

func (a *app) warnOfVariables(*cobra.Command, []string) {
	for _, warning := range config.EnvWarnings(a.Environ) {
		a.warn(warning)
	}
}

func (a *app) withStore(ctx context.Context, open func(context.Context, config.Config) (*server.Store, error), fn func(*server.Store) error) error {
	cfg, err := a.settings("")
	if err != nil {
		return err
	}
	cfg.AutoMigrate = true // if open migrates at all
	store, err := open(ctx, cfg)
	if err != nil {
		return err
	}
	defer store.Close()
	return fn(store)
}

func (a *app) initCommand() *cobra.Command {
	var account admin.NewAccount
	cmd := command("init", "Migrate, then create the operator and the default account", 0, func(ctx context.Context, _ []string) error {
		return a.withStore(ctx, server.OpenStore, func(store *server.Store) error {
			made, err := admin.Init(ctx, store.Catalog, account)
			if err != nil {
				return err
			}
			a.note("Keep these safe. They are not shown again.")
			return show(a, made, func(t table) {
				t.row("admin_user", made.AdminUser)
				t.row("admin_password", made.AdminPassword)
				t.row("account_id", made.AccountID)
				t.row("access_key_id", made.AccessKeyID)
				t.row("secret_access_key", made.SecretAccessKey)
			})
		})
	})
	cmd.Flags().StringVar(&account.AccountID, "account-id", "", "the default account's 12 digits (default random)")
	cmd.Flags().StringVar(&account.Name, "account-name", "default", "the default account's name")
	return cmd
}

func (a *app) migrateCommand() *cobra.Command {
	var acceptWiderTrust bool
	cmd := command("migrate", "Bring the database's schema up to date", 0, func(ctx context.Context, _ []string) error {
		cfg, err := a.settings("")
		if err != nil {
			return err
		}
		var consents []migrations.Consent
		if acceptWiderTrust {
			consents = append(consents, migrations.AcceptWiderTrust)
		}
		if err := server.Migrate(ctx, cfg, consents...); err != nil {
			return err
		}
		return show(a, status{"migrated"}, func(t table) { t.row("The schema is up to date.") })
	})
	cmd.Flags().BoolVar(&acceptWiderTrust, "accept-wider-trust", false, "upgrade although the policies that the refusal listed will allow more")
	return cmd
}

type status struct {
	Status string `json:"status"`
}

func (a *app) serveCommand() *cobra.Command {
	var listen string
	cmd := command("serve", "Run one replica until SIGTERM; SIGHUP reloads routes and issuers", 0, func(ctx context.Context, _ []string) error {
		hangups := make(chan os.Signal, 1) // One that comes during start-up waits.
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Stop(hangups)
		cfg, err := a.settings(listen)
		if a.json {
			cfg.Log.Format = "json"
		}
		log := telemetry.NewLogger(a.Stderr, cfg.Log.Format, cfg.Log.Level)
		for _, warning := range config.EnvWarnings(a.Environ) {
			log.Warn(warning)
		}
		if err != nil {
			return err
		}
		s, err := server.Start(ctx, cfg, log)
		switch {
		case err == nil:
			return s.Run(ctx, hangups, func() (config.Config, error) {
				next, err := a.settings(listen)
				next.Log.Format = cfg.Log.Format // which --json may have set
				return next, err
			})
		case ctx.Err() != nil:
			return nil // told to stop while starting
		default:
			return err
		}
	})
	cmd.PersistentPreRun = func(*cobra.Command, []string) {} // Its warnings go to the log instead.
	cmd.Flags().StringVar(&listen, "listen", "", "address to serve on (default "+config.Default().Listen+")")
	return cmd
}

func (a *app) healthCommand() *cobra.Command {
	var listen string
	cmd := command("health", "Exit 0 if the replica on this machine is ready, for container health checks", 0, func(ctx context.Context, _ []string) error {
		cfg, err := a.settings(listen)
		if err != nil {
			return err
		}
		host, port, _ := net.SplitHostPort(cfg.Listen)
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "127.0.0.1"
		}
		c := client.Client{Endpoint: "http://" + net.JoinHostPort(host, port), HTTP: &http.Client{Timeout: 3 * time.Second}}
		if cfg.TLS.CertFile != "" {
			// The certificate names the service, not this address, and nothing secret is sent.
			c.Endpoint = "https://" + net.JoinHostPort(host, port)
			c.HTTP.Transport = &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
		}
		reply, err := client.Get[status](ctx, c, "/readyz")
		if err != nil {
			return err
		}
		return show(a, reply, func(t table) { t.row(reply.Status) })
	})
	cmd.Flags().StringVar(&listen, "listen", "", "the address that the replica serves on")
	return cmd
}

func (a *app) resealCommand() *cobra.Command {
	var trust bool
	cmd := command("reseal", "Move every stored secret to the current master key", 0, func(ctx context.Context, _ []string) error {
		return a.withStore(ctx, server.OpenInitialisedStore, func(store *server.Store) error {
			done, err := admin.Reseal(ctx, store.Catalog, trust)
			if err != nil {
				return err
			}
			if len(done.StillSealing) > 0 {
				a.warn("new secrets still go under another key on " + strings.Join(done.StillSealing, ", ") +
					". Give each the same LOCKSTEP_MASTER_KEY as this command, and reseal again before you remove the spare.")
			}
			if done.Count == 0 && len(store.Keys.KeyIDs()) > 1 {
				a.warn("nothing was under a spare key. If the new key is still the spare, the rotation has not happened: swap the two, and reseal again.")
			}
			return show(a, done, func(t table) { t.row(fmt.Sprintf("Resealed %d secrets. None is left under another key.", done.Count)) })
		})
	})
	cmd.Flags().BoolVar(&trust, "trust-undeclared", false, "go ahead beside processes that do not say which master keys they have")
	return cmd
}

func (a *app) resetPasswordCommand() *cobra.Command {
	var name string
	cmd := command("reset-password", "Replace an operator's lost password, directly in the database", 0, func(ctx context.Context, _ []string) error {
		return a.withStore(ctx, server.OpenInitialisedStore, func(store *server.Store) error {
			password, err := admin.ResetPassword(ctx, store.Catalog, name)
			if err != nil {
				return err
			}
			return show(a, struct {
				Password string `json:"admin_password"`
			}{password}, func(t table) { t.row("admin_password", password) })
		})
	})
	cmd.Flags().StringVar(&name, "operator", admin.FirstOperator, "the operator's name")
	return cmd
}

func (a *app) offlineCommands() []*cobra.Command {
	return []*cobra.Command{
		command("keygen", "Print a new master key", 0, func(context.Context, []string) error {
			key := seal.GenerateKey()
			return show(a, struct {
				Key string `json:"master_key"`
			}{key}, func(t table) { t.row(key) })
		}),
		command("version", "Print the version", 0, func(context.Context, []string) error {
			return show(a, struct {
				Version string `json:"version"`
			}{version.String()}, func(t table) { t.row("lockstep " + version.String()) })
		}),
	}
}
