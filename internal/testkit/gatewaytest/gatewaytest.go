// Package gatewaytest is what the gateways' multi-replica tests share.
package gatewaytest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// Fleet is two replicas, whose gateways each have a port of their own.
type Fleet struct {
	*fleettest.Fleet
	// URLs holds each listening gateway's address on each replica, by its name.
	URLs map[string][]string
}

// Start starts a fleet. Each gateway in toml that has an upstream listens on a
// free port, whatever toml says. For shortLease, see fleettest.Options.
func Start(t testing.TB, toml string, shortLease ...int) *Fleet {
	t.Helper()
	urls := map[string][]string{}
	return &Fleet{fleettest.Start(t, fleettest.Options{Replicas: 2, TOML: toml, ShortLease: shortLease, Configure: func(_ int, cfg *config.Config) {
		scheme := "http://"
		if cfg.TLS.CertFile != "" {
			scheme = "https://"
		}
		for i, g := range cfg.Gateways {
			if g.Upstream != "" {
				cfg.Gateways[i].Listen = program.FreeAddress(t)
				urls[g.Name] = append(urls[g.Name], scheme+cfg.Gateways[i].Listen)
			}
		}
	}}), urls}
}

// LongLease keeps a starved machine from ending a stream that a test needs to stay open.
const LongLease = "auth.cache.fanout.lease_seconds = 60\n"

// Open returns the settings of a gateway that lets any valid credential through.
// Its signing name is "orders", unless settings has another.
func Open(name, upstream, settings string) string {
	if !strings.Contains(settings, "service =") {
		settings = "service = 'orders'\n" + settings
	}
	return fmt.Sprintf("[[gateway]]\nname = %q\nupstream = %q\n%s\n[[gateway.route]]\nmatch = '/'\nauthenticated = true\n", name, upstream, settings)
}

// IAM returns a client for the default account's administrator.
func (f *Fleet) IAM() *iam.Client { return iam.NewFromConfig(f.Replicas[0].AWS(f.Admin())) }

// User creates a user with one policy and returns its key.
func (f *Fleet) User(t testing.TB, name, policy string) aws.Credentials {
	t.Helper()
	_, err := f.IAM().CreateUser(t.Context(), &iam.CreateUserInput{UserName: &name})
	must.OK(t, err)
	_, err = f.IAM().PutUserPolicy(t.Context(), &iam.PutUserPolicyInput{UserName: &name, PolicyName: &name, PolicyDocument: &policy})
	must.OK(t, err)
	out, err := f.IAM().CreateAccessKey(t.Context(), &iam.CreateAccessKeyInput{UserName: &name})
	must.OK(t, err)
	return aws.Credentials{AccessKeyID: *out.AccessKey.AccessKeyId, SecretAccessKey: *out.AccessKey.SecretAccessKey}
}

// Revoke deletes a user's key.
func (f *Fleet) Revoke(t testing.TB, name string, key aws.Credentials) {
	t.Helper()
	_, err := f.IAM().DeleteAccessKey(t.Context(), &iam.DeleteAccessKeyInput{UserName: &name, AccessKeyId: &key.AccessKeyID})
	must.OK(t, err)
}
