package server

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"

	"github.com/aws/aws-sdk-go-v2/aws"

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
		var err error
		if cfg.Kind == config.KindDynamoDB {
			err = s.startDynamoDB(ctx, cfg, e, op.tables, schemas)
		} else {
			g := gateway.New(s.gatewayConfig(cfg), e)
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
		PassCredential: g.PassCredential, PreserveHost: g.PreserveHost, Connection: g.Connection, Region: g.Region,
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

func (s *Server) startDynamoDB(ctx context.Context, cfg config.Gateway, e *edge.Edge, tables *tables.Service, schemas *gateway.Schemas) error {
	var credentials aws.Credentials
	for name, field := range map[string]*string{
		"AWS_ACCESS_KEY_ID": &credentials.AccessKeyID, "AWS_SECRET_ACCESS_KEY": &credentials.SecretAccessKey, "AWS_SESSION_TOKEN": &credentials.SessionToken,
	} {
		var err error
		if *field, err = config.Env(name, os.LookupEnv); err != nil {
			return err
		}
	}
	if !credentials.HasKeys() {
		s.log.Warn("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY are not both set, which suits only an upstream that checks no signature", "gateway", cfg.Name)
		credentials = aws.Credentials{AccessKeyID: "lockstep", SecretAccessKey: "lockstep"}
	}
	cfg.Region = cmp.Or(cfg.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1")
	d := gateway.NewDynamoDB(s.gatewayConfig(cfg), e, tables, schemas, credentials)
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
