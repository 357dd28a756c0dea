package server

import (
	"context"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/tables"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/transport/gateway"
)

// startGateways opens the ports of the gateways that have one.
func (s *Server) startGateways(ctx context.Context, op operations, schemas *gateway.Schemas) error {
	for _, cfg := range s.cfg.Gateways {
		roots, err := cfg.UpstreamRoots()
		if err != nil {
			return fmt.Errorf("gateway %q: %w", cfg.Name, err)
		}
		settings := gatewayConfig(cfg)
		settings.UpstreamRoots = roots
		if cfg.Kind == config.KindDynamoDB {
			err = s.startDynamoDB(ctx, cfg, settings, op.tables, schemas)
		} else if g := s.gateways.Add(settings); cfg.Listen != "" {
			err = s.startProxy(ctx, cfg, g, op.connections)
		}
		if err != nil {
			return fmt.Errorf("gateway %q: %w", cfg.Name, err)
		}
	}
	return nil
}

func gatewayConfig(g config.Gateway) gateway.Config {
	return gateway.Config{
		Name: g.Name, ExternalHost: g.ExternalHost, TrustForwardedHost: g.TrustForwardedHost, AllowUnsignedPayload: g.AllowUnsignedPayload,
		Upstream: g.Upstream, UpstreamTimeout: g.UpstreamTimeout(), SignedBodyLimit: g.SignedBodyLimit(),
		PassCredential: g.PassCredential, PreserveHost: g.PreserveHost, Connection: g.Connection, Region: g.ResolvedRegion(),
	}
}

func (s *Server) startProxy(ctx context.Context, cfg config.Gateway, g *gateway.Gateway, outbound *connections.Service) error {
	var connection *gateway.Connection
	if cfg.Connection != "" {
		ref, err := connections.ParseRef(cfg.Connection)
		if err != nil {
			return err
		}
		connection = &gateway.Connection{
			Token: func(ctx context.Context, accountID string) (string, error) {
				t, err := outbound.Upstream(ctx, accountID, ref)
				return t.Value, err
			},
			Refused: func(ctx context.Context, accountID, token string) { outbound.Refused(ctx, accountID, ref, token) },
		}
	}
	proxy, err := gateway.NewProxy(g, connection, s.log)
	if err != nil {
		return err
	}
	s.onClose(proxy.Close)
	return s.listenAsGateway(ctx, cfg, proxy)
}

func (s *Server) startDynamoDB(ctx context.Context, cfg config.Gateway, settings gateway.Config, tables *tables.Service, schemas *gateway.Schemas) error {
	credentials := upstreamCredentials(settings.Region)
	if found, err := credentials.Retrieve(ctx); err != nil {
		return fmt.Errorf("the upstream's AWS credentials: %w", err)
	} else if found.AccessKeyID == placeholderCredentials.AccessKeyID {
		s.log.Info("no AWS credentials are configured, which suits only an upstream that checks no signature", "gateway", cfg.Name)
	}
	d := s.gateways.AddDynamoDB(settings, tables, schemas, credentials)
	s.onClose(d.Close)
	return s.listenAsGateway(ctx, cfg, d)
}

func (s *Server) listenAsGateway(ctx context.Context, cfg config.Gateway, h http.Handler) error {
	addr, err := s.listen(ctx, cfg.Listen, s.withReadiness(cfg.Name, h))
	if err == nil {
		s.log.Info("gateway listening", "gateway", cfg.Name, "address", addr.String(), "upstream", cfg.Upstream)
	}
	return err
}
