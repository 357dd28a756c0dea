package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/server/config"
)

const defaultEndpoint = "http://127.0.0.1:8080"

// asClients gives commands the flag that says which fleet they talk to.
func (a *app) asClients(commands []*cobra.Command) []*cobra.Command {
	for _, cmd := range commands {
		cmd.PersistentFlags().StringVar(&a.endpoint, "endpoint", "", "the fleet's URL (default $LOCKSTEP_ENDPOINT, else "+defaultEndpoint+")")
	}
	return commands
}

// env returns a variable, or the contents of the file that NAME_FILE names.
func (a *app) env(name string) (string, error) { return config.Env(name, a.LookupEnv) }

// anonymousClient returns a client of the endpoint that has no credential.
func (a *app) anonymousClient() (client.Client, error) {
	endpoint, err := a.env("LOCKSTEP_ENDPOINT")
	if err != nil {
		return client.Client{}, err
	}
	endpoint = cmp.Or(a.endpoint, endpoint, defaultEndpoint)
	if u, err := url.Parse(endpoint); err != nil || u.Host == "" || u.User != nil || u.Scheme != "http" && u.Scheme != "https" {
		return client.Client{}, errors.New("the endpoint must look like " + defaultEndpoint)
	}
	return client.Client{Endpoint: endpoint}, nil
}

// client returns a client with the credential that the environment holds.
func (a *app) client() (client.Client, error) {
	c, errEndpoint := a.anonymousClient()
	user, errUser := a.env("LOCKSTEP_ADMIN_USER")
	password, errPassword := a.env("LOCKSTEP_ADMIN_PASSWORD")
	token, errToken := a.env("LOCKSTEP_TOKEN")
	plain, errPlain := a.env("LOCKSTEP_ALLOW_PLAIN_HTTP")
	if err := errors.Join(errEndpoint, errUser, errPassword, errToken, errPlain); err != nil {
		return c, err
	}
	if password == "" && token == "" {
		return c, cmp.Or(config.EmptyFile(a.LookupEnv, "LOCKSTEP_ADMIN_PASSWORD", "LOCKSTEP_TOKEN"),
			errors.New("set LOCKSTEP_ADMIN_PASSWORD or LOCKSTEP_TOKEN; `lockstep init` prints the password, and after `lockstep dev`, `source .lockstep/env` sets it"))
	}
	c.User, c.Password, c.Token = cmp.Or(user, admin.FirstOperator), password, token
	c.AllowPlainHTTP = plain == "true"
	return c, nil
}

func get[Out any](ctx context.Context, a *app, path string) (out Out, err error) {
	c, err := a.client()
	if err != nil {
		return out, err
	}
	return client.Get[Out](ctx, c, path)
}

func call[Out, In any](ctx context.Context, a *app, method, path string, in In) (out Out, err error) {
	c, err := a.client()
	if err != nil {
		return out, err
	}
	return client.Call[Out](ctx, c, method, path, in)
}

// route fills a path's %s with segments, escaped.
func route(format string, segments ...string) string {
	for _, s := range segments {
		before, after, _ := strings.Cut(format, "%s")
		format = before + url.PathEscape(s) + after
	}
	return format
}

// readSecret asks at a terminal without echo, and otherwise reads a line of
// standard input. Secrets stay out of arguments, where other users can see them.
func (a *app) readSecret(prompt string) (string, error) {
	if f, ok := a.Stdin.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		fmt.Fprintf(a.Stderr, "%s: ", prompt)
		secret, err := term.ReadPassword(int(f.Fd()))
		fmt.Fprintln(a.Stderr)
		return string(secret), err
	}
	line, err := textfile.ReadLine(a.Stdin)
	if err != nil {
		return "", fmt.Errorf("standard input: %w", err)
	}
	if line == "" {
		return "", fmt.Errorf("give the %s on standard input, in its first line", strings.ToLower(prompt))
	}
	return line, nil
}
