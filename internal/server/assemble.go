package server

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/lockstep-cache/lockstep/credential"
	"github.com/lockstep-cache/lockstep/credential/oauth"
	"github.com/lockstep-cache/lockstep/internal/base/version"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/gateways"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/operation/signin"
	"github.com/lockstep-cache/lockstep/internal/operation/tables"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/operation/vitals"
	"github.com/lockstep-cache/lockstep/internal/server/member"
	"github.com/lockstep-cache/lockstep/internal/server/telemetry"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
	"github.com/lockstep-cache/lockstep/internal/transport/console"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
	"github.com/lockstep-cache/lockstep/internal/transport/gateway"
)

// assemble builds the replica from the lowest layer up, each part from finished ones.
func (s *Server) assemble(ctx context.Context) error {
	if err := s.openMainListener(ctx); err != nil {
		return err
	}
	if err := s.startTelemetry(ctx); err != nil {
		return err
	}
	if err := s.joinFleet(ctx); err != nil {
		return err
	}
	// The last of the caches: operations read their list in the background.
	schemas := gateway.NewSchemas(s.run.Auth.Caches)
	if err := s.run.Auth.Caches.Err(); err != nil {
		return err
	}
	e := edge.New(s.run.Auth, s.cfg.TrustedProxies, edge.NewBudget(s.cfg.BodyBudget()), s.log)
	var err error
	if s.gateways, err = gateway.NewDirectory(e, s.member.Rules, s.telemetry.Meters); err != nil {
		return err
	}
	op, err := s.startOperations(ctx)
	if err != nil {
		return err
	}
	if s.router, err = s.startTransports(ctx, e, op, schemas); err != nil {
		return err
	}
	return s.startJobs(op)
}

func (s *Server) startTelemetry(ctx context.Context) (err error) {
	if s.telemetry, err = telemetry.Start(ctx, s.id, s.log); err != nil {
		return err
	}
	s.stopTelemetry = sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		if err := s.telemetry.Shutdown(ctx); err != nil {
			s.log.Warn("the last telemetry was not sent", "error", err)
		}
	})
	s.onClose(s.stopTelemetry)
	return nil
}

func (s *Server) joinFleet(ctx context.Context) error {
	m, err := member.Join(ctx, s.store, s.cfg, member.Process{
		ID: s.id, Address: cmp.Or(s.cfg.AdvertiseURL, s.URL()), Version: version.String(), StateDir: s.cfg.StateDir,
		Logger: s.log, Meters: s.telemetry.Meters, Tracers: s.telemetry.Tracers,
	})
	if err != nil {
		return err
	}
	s.member = m
	s.onClose(m.Close)
	s.warnOfMistakes(ctx)
	s.run = &ops.Runner{
		Catalog: m.Catalog, Auth: m.Auth, Bearer: m.Bearer, Node: m.Node, Logger: s.log,
		Turns:  ops.NewTurns(int(s.store.Pool.Config().MaxConns), s.cfg.Auth.Issuing.PerSecond, s.cfg.Auth.Issuing.Burst),
		Tracer: s.telemetry.Tracers.Tracer("github.com/lockstep-cache/lockstep/internal/ops"),
	}
	return nil
}

// operations are all that the transports can call.
type operations struct {
	admin       *admin.Service
	iam         *iam.Service
	tokens      *tokens.Service
	connections *connections.Service
	gateways    *gateways.Service
	tables      *tables.Service
	signIn      *signin.Service
	vitals      *vitals.Monitor
}

func (s *Server) startOperations(ctx context.Context) (operations, error) {
	issuing, err := tokens.New(ctx, s.run, cmp.Or(s.cfg.ExternalURL, "lockstep"))
	if err != nil {
		return operations{}, fmt.Errorf("tokens: %w", err)
	}
	cfg := s.cfg.Connections
	manager, err := oauth.Start(s.store.Pool, s.run.Node, s.store.Keys, oauth.Config{
		Policy: credential.Policy{
			RefreshFraction: cfg.RefreshFraction, MintTimeout: cfg.Timeout.Duration(),
			BreakerFailures: cfg.BreakerFailures, BreakerCooldown: cfg.BreakerCooldown.Duration(),
			RefusalCooldown: cfg.RefusalCooldown.Duration(),
		},
		DefaultLifetime: cfg.DefaultLifetime.Duration(), StateLifetime: cfg.StateLifetime.Duration(),
		Logger: s.log, MeterProvider: s.telemetry.Meters,
	})
	if err != nil {
		return operations{}, fmt.Errorf("connections: %w", err)
	}
	s.onClose(manager.Close)
	monitor := vitals.Start(s.run, s.gateways.Traffic)
	s.onClose(monitor.Close)
	return operations{
		admin: admin.New(s.run), iam: iam.New(s.run), tokens: issuing, connections: connections.New(s.run, manager, s.cfg.ExternalURL),
		gateways: gateways.New(s.run, s.member.Rules, s.gateways), tables: tables.New(s.run), signIn: signin.New(s.run, s.store.Keys), vitals: monitor,
	}, nil
}

func (s *Server) startTransports(ctx context.Context, e *edge.Edge, op operations, schemas *gateway.Schemas) (*api.Router, error) {
	if err := s.startGateways(ctx, op, schemas); err != nil {
		return nil, err
	}
	pages, err := console.New(console.Config{
		Edge: e, SignIn: op.signIn, Vitals: op.vitals, Admin: op.admin, IAM: op.iam, Tokens: op.tokens, Connections: op.connections,
		Gateways: op.gateways, ReplicaID: s.id, ExternalURL: s.cfg.ExternalURL, Logger: s.log,
	})
	if err != nil {
		return nil, fmt.Errorf("console: %w", err)
	}
	return api.NewRouter(e, s.routes(e, op, pages)), nil
}
