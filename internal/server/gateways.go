package server

import (
	"context"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/internal/operation/connections"
	"github.com/lockstep-cache/lockstep/internal/operation/tables"
	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
	"github.com/lockstep-cache/lockstep/internal/transport/gateway"
)

// startGateways opens the ports of the gateways that have one, and returns those
// that proxies may ask.
func (s *Server) startGateways(ctx context.Context, e *edge.Edge, op operations, schemas *gateway.Schemas) (gateway.ForwardAuth, error) {
	forwardAuth := gateway.ForwardAuth{}
	s.setRules = map[string]func(gateway.Rules){}
	for _, cfg := range s.cfg.Gateways {
		roots, err := cfg.UpstreamRoots()
		if err != nil {
			return nil, fmt.Errorf("gateway %q: %w", cfg.Name, err)
		}
		settings := s.gatewayConfig(cfg)
		settings.UpstreamRoots = roots
		if cfg.Kind == config.KindDynamoDB {
			err = s.startDynamoDB(ctx, cfg, settings, e, op.tables, schemas)
		} else {
			g := gateway.New(settings, e)
			forwardAuth[cfg.Name], s.setRules[cfg.Name] = g, g.SetRules
			if cfg.Listen != "" {
				err = s.startProxy(ctx, cfg, g, op.connections)
			}
		}
		if err != nil {
			return nil, fmt.Errorf("gateway %q: %w", cfg.Name, err)
		}
	}
	return forwardAuth, nil
}

// gatewayRules spells out the defaults, so that an issuer which a reload adds passes
// nowhere before the gateways' new rules are in force.
func gatewayRules(cfg config.Config, g config.Gateway) gateway.Rules {
	return gateway.Rules{Routes: g.Routes, Tokens: cfg.Issuers().Resolve(g.TokenRule()), Origins: g.CORSOrigins}
}

func (s *Server) gatewayConfig(g config.Gateway) gateway.Config {
	return gateway.Config{
		Name: g.Name, AccountID: g.AccountID, ExternalHost: g.ExternalHost, TrustForwardedHost: g.TrustForwardedHost,
		Rules: gatewayRules(s.cfg, g), Service: g.Service, AllowUnsignedPayload: g.AllowUnsignedPayload,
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

func (s *Server) startDynamoDB(ctx context.Context, cfg config.Gateway, settings gateway.Config, e *edge.Edge, tables *tables.Service, schemas *gateway.Schemas) error {
	credentials := upstreamCredentials(settings.Region)
	if found, err := credentials.Retrieve(ctx); err != nil {
		return fmt.Errorf("the upstream's AWS credentials: %w", err)
	} else if found.AccessKeyID == placeholderCredentials.AccessKeyID {
		s.log.Info("no AWS credentials are configured, which suits only an upstream that checks no signature", "gateway", cfg.Name)
	}
	d := gateway.NewDynamoDB(settings, e, tables, schemas, credentials)
	s.onClose(d.Close)
	s.setRules[cfg.Name] = d.SetRules
	return s.listenAsGateway(ctx, cfg, d)
}

func (s *Server) listenAsGateway(ctx context.Context, cfg config.Gateway, h http.Handler) error {
	addr, err := s.listen(ctx, cfg.Listen, h)
	if err == nil {
		s.log.Info("gateway listening", "gateway", cfg.Name, "address", addr.String(), "upstream", cfg.Upstream)
	}
	return err
}
