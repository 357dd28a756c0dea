// Package dev runs a whole fleet on one machine: Postgres, replica processes
// and a balancer, all on loopback.
package dev

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
)

// maxReplicas keeps a typing mistake from exhausting the machine.
const maxReplicas = 64

// Options are the flags of `lockstep dev`.
type Options struct {
	// Dir keeps the data, the secrets and the logs between runs.
	Dir string
	// Port is the balancer's. Zero picks a free one.
	Port     int
	Replicas int
	// ConfigFile, if set, configures every replica.
	ConfigFile string
	// DatabaseURL, if set, is used in place of a Postgres of dev's own.
	DatabaseURL string
	// Out receives progress and the commands to try.
	Out io.Writer
	// Ready, if set, receives the content of dev.json as one line.
	Ready io.Writer
}

// Run starts the fleet and blocks until ctx ends or no replica is left. Every
// process that it started has exited when it returns.
func Run(ctx context.Context, o Options) error {
	if o.Replicas < 1 || o.Replicas > maxReplicas {
		return fmt.Errorf("--replicas must be from 1 to %d, not %d", maxReplicas, o.Replicas)
	}
	if o.Port < 0 || o.Port > 65535 {
		return fmt.Errorf("--port must be from 0 to 65535, not %d", o.Port)
	}
	ctx, cancel := untilAbandoned(ctx)
	defer cancel()
	if err := run(ctx, o); ctx.Err() == nil {
		return err
	}
	return nil
}

func run(ctx context.Context, o Options) error {
	settings, err := loadSettings(o.ConfigFile, o.Out)
	if err != nil {
		return err
	}
	dir, err := openFolder(o.Dir)
	if err != nil {
		return err
	}
	defer dir.close()

	// Take every port first, so that a clash is reported before any slow step.
	front, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", strconv.Itoa(o.Port)))
	if err != nil {
		return fmt.Errorf("port %d is not free; choose another with --port: %w", o.Port, err)
	}
	defer front.Close()
	fronts := []net.Listener{front}
	for _, g := range settings.gateways {
		l, err := net.Listen("tcp", g.listen)
		if err != nil {
			return fmt.Errorf("gateway %q cannot listen: %w", g.name, err)
		}
		defer l.Close()
		fronts = append(fronts, l)
	}

	databaseURL := o.DatabaseURL
	var pg *postgres
	if databaseURL == "" {
		if pg, err = openPostgres(ctx, dir, o.Replicas, o.Out); err != nil {
			return err
		}
		defer pg.close()
		databaseURL = pg.url
	}

	credentials, err := initialize(ctx, dir, databaseURL)
	if err != nil {
		return err
	}
	if err := dir.state.Witnesses[credentials.AccountID].forgetLastRun(ctx, databaseURL, o.Out); err != nil {
		return err
	}
	f, err := newFleet(dir, settings, "http://"+front.Addr().String(), databaseURL, o.Replicas)
	if err != nil {
		return err
	}
	dir.state.Witnesses[credentials.AccountID] = f.witnesses
	if err := dir.save(); err != nil {
		return err
	}
	defer f.stop()
	if err := f.start(ctx); err != nil {
		return err
	}
	for i, l := range fronts {
		defer serveBalancer(l, f.backends(i)).Close()
	}

	orders := make(chan order)
	control, server, err := serveControl(orders)
	if err != nil {
		return err
	}
	defer server.Close()

	info := f.describe(credentials, control)
	err = f.probe(ctx, info, o.Out)
	if len(f.witnesses) > 0 || len(settings.fanout.Witnesses) > 0 {
		err = errors.Join(err, f.awaitWitnesses(ctx, o.Out))
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		fmt.Fprintf(o.Out, "Warning: %v\n", err)
	}
	defer dir.withdraw()
	if err := dir.publish(info); err != nil {
		return err
	}
	if o.Ready != nil {
		if err := json.NewEncoder(o.Ready).Encode(info); err != nil {
			return err
		}
	}
	printWelcome(o.Out, info, dir, f.self)
	return supervise(ctx, f, pg, orders, o.Out)
}

// logTail returns the end of a log file, for an error message.
func logTail(path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	return string(text[max(0, len(text)-2000):])
}
