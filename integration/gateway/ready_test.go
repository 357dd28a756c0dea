package gateway_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// The gateway and the balancer are those of deploy/, on this machine's ports.
func TestTheBalancerChecksTheGatewaysPort(t *testing.T) {
	program.Need(t, "haproxy")
	t.Parallel()
	settings := strings.Replace(must.Read(t, "../../deploy/lockstep.toml"), "http://app:7000", webtest.Serve(t, echo), 1)
	s := &shop{Fleet: gatewaytest.Start(t, "trusted_proxies = ['127.0.0.1']\n"+settings, 1)}
	ports, api, front := s.URLs["app"], program.FreeAddress(t), program.FreeAddress(t)
	address := func(url string) string { return strings.TrimPrefix(url, "http://") }
	config := strings.NewReplacer(
		"bind :8080", "bind "+api, "bind :9000", "bind "+front, "maxconn 4096", "maxconn 64",
		"resolvers containers\n    parse-resolv-conf", "", " resolvers containers init-addr libc,none", "",
		"replica-1:8080", address(s.Replicas[0].URL()), "replica-2:8080", address(s.Replicas[1].URL()), "server replica-3 replica-3:8080", "",
		"replica-1:9000", address(ports[0]), "replica-2:9000", address(ports[1]), "server replica-3 replica-3:9000", "",
	).Replace(must.Read(t, "../../deploy/haproxy.cfg"))
	balancer := program.Start(t, exec.Command("haproxy", "-db", "-f", must.Write(t, filepath.Join(t.TempDir(), "config"), config)))
	balancer.Await(t, "HAProxy listens", func() bool { return program.Listening(front) })

	const ready = "/.lockstep/readyz"
	token := bearer(s.serviceAccount(t, "reader", "readonly", "").Token)
	expect(t, 200, "GET", "http://"+api+"/healthz")
	expect(t, 401, "GET", "http://"+front+"/healthz")
	expectHeaders(t, expect(t, 200, "GET", "http://"+front+"/x", token).seen.Header, "Lockstep-Scope", "readonly")
	must.Contain(t, expect(t, 200, "GET", ports[0]+ready).Text, `"ready"`)

	s.Replicas[1].Link.Cut()
	balancer.Await(t, "HAProxy drops the replica", func() bool { return strings.Contains(balancer.Log.String(), "gateways/replica-2 is DOWN") })
	must.Contain(t, expect(t, 503, "GET", ports[1]+ready).Text, "NoLease")
	for range 4 {
		expect(t, 200, "GET", "http://"+front+"/x", token)
	}

	apply(t, s.Fleet.Fleet, ordersGateway, 1, "leave this gateway out", "--assume-stopped")
	must.Contain(t, expect(t, 503, "GET", ports[0]+ready).Text, "RulesUnusable")
	expect(t, 200, "GET", s.Replicas[0].URL()+"/readyz")
}
