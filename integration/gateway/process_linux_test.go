package gateway_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/gatewaytest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// A process is a replica in a process of its own, with the gateways "orders" and "tables".
type process struct {
	*program.Process
	fleet               *fleettest.Fleet
	main, proxy, tables string
	file, gateways      string
}

// write saves the settings. Those after belong to the gateway "orders".
func (p *process) write(t *testing.T, before, after string) {
	must.Write(t, p.file, "auth.cache.load_timeout_seconds = 6\n"+gatewaytest.LongLease+before+p.gateways+after)
}

const anyCaller = "[[gateway.route]]\nmatch = '/'\nauthenticated = true\n"

func TestReplicaProcess(t *testing.T) {
	program.Long(t)
	t.Parallel()
	service, proxy, tables := webtest.Serve(t, echo), program.FreeAddress(t), program.FreeAddress(t)
	p := &process{
		fleet: fleettest.Start(t, fleettest.Options{Replicas: -1}), proxy: "http://" + proxy, tables: "http://" + tables,
		file:     filepath.Join(t.TempDir(), "lockstep.toml"),
		gateways: dynamoGateway(service) + fmt.Sprintf("listen = %q\nissuers = []\n[[gateway]]\nname = 'orders'\nlisten = %q\nupstream = %q\n", tables, proxy, service),
	}
	p.write(t, "", anyCaller)
	binary := program.Build(t, "../..").With("LOCKSTEP_DATABASE_URL="+p.fleet.DatabaseURL, "LOCKSTEP_MASTER_KEY="+p.fleet.MasterKey)
	p.main, p.Process = binary.Serve(t, "--config", p.file)
	t.Run("unfinished headers", p.testUnfinishedHeaders)
	p.Stop(syscall.SIGTERM, time.Minute) // The flood's peak of memory is to be its own.
	p.main, p.Process = binary.Serve(t, "--config", p.file)
	t.Run("flood", p.testFlood)
	t.Run("SIGHUP", p.testReload)
}

// testUnfinishedHeaders opens 2,000 connections, each with 60 KB of short headers and no end to them.
func (p *process) testUnfinishedHeaders(t *testing.T) {
	head := []byte("GET / HTTP/1.1\r\nHost: h\r\n")
	for i := int64(0); len(head) < 60_000; i++ {
		head = fmt.Appendf(head, "%s:\r\n", strconv.FormatInt(i, 36))
	}
	for i := range 2000 {
		c, err := net.Dial("tcp", strings.TrimPrefix([]string{p.main, p.proxy}[i%2], "http://"))
		must.OK(t, err)
		defer c.Close()
		_, _ = c.Write(head) // The replica may have closed it.
		if i%100 == 99 {
			expect(t, 200, "GET", p.proxy, signed(t, p.fleet.Admin(), ""), header("Cookie", strings.Repeat("x", 8<<10)))
		}
	}
	// The same headers, finished, are refused without a wait for the body.
	c, err := net.Dial("tcp", strings.TrimPrefix(p.main, "http://"))
	must.OK(t, err)
	defer c.Close()
	_, err = c.Write(append(head, "Content-Length: 9\r\n\r\n"...))
	must.OK(t, err)
	reply, _ := io.ReadAll(c) // The connection may end with a reset.
	must.Contain(t, string(reply), "431", "the limit is 256")

	_, status, _ := strings.Cut(must.Read(t, fmt.Sprintf("/proc/%d/status", p.PID())), "VmHWM:")
	peakKB, err := strconv.Atoi(strings.Fields(status)[0])
	must.OK(t, err)
	t.Logf("the replica's memory peaked at %d MB", peakKB>>10)
	if peakKB > 300<<10 {
		t.Error("that is over 300 MB")
	}
}

// testFlood sends 600 large bodies at once, each but for its last byte, so that whatever is taken in stays held.
func (p *process) testFlood(t *testing.T) {
	const memoryCap = 512 << 20
	must.OK(t, unix.Prlimit(p.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: memoryCap, Max: memoryCap}, nil))
	admin, now, zeros := p.fleet.Admin(), time.Now(), make([]byte, 16<<20)
	var flood []begun
	var sending, answering sync.WaitGroup
	var turnedAway atomic.Int32
	for _, wave := range []struct {
		url          string
		count, bytes int
		credential   option
	}{
		{p.tables, 200, 16 << 20, signedAs(t, unknownKey, "dynamodb", now)},
		{p.proxy, 100, 8 << 20, signedAs(t, unknownKey, "orders", now)},
		// A key's id is no secret, and these cannot be refused without their bodies.
		{p.tables, 50, 16 << 20, signedAs(t, admin, "dynamodb", now)},
		{p.proxy, 100, 8 << 20, signedAs(t, admin, "orders", now)},
		{p.main, 50, 1 << 20, signedAs(t, admin, "iam", now)},
		{p.main + "/v1/authorize", 100, 1 << 20, dynamoCall},
	} {
		for range wave.count {
			b := begin(t, wave.url, wave.bytes, dynamoCall, wave.credential)
			flood = append(flood, b)
			sending.Go(func() { _, _ = b.Write(zeros[:wave.bytes-1]) }) // Most are cut short.
			answering.Go(func() {
				if strings.HasPrefix(b.reply(), "503 ") {
					turnedAway.Add(1)
				}
			})
		}
	}

	// These come from the flood's own address, and most with the very key that it names.
	large := strings.Repeat("x", 1<<20)
	honest := func() {
		expect(t, 200, "GET", p.proxy, signed(t, admin, ""))
		expect(t, 200, "PUT", p.proxy, body("small"), signed(t, admin, "small"))
		expect(t, 200, "PUT", p.proxy, body(large), header("X-Amz-Content-Sha256", webtest.Hash(large)), signed(t, admin, large))
		expect(t, 401, "POST", p.main+"/v1/authorize", body(`{"method": "GET", "url": "http://h/", "action": "a:B", "resource": "*"}`))
	}
	honest()
	sending.Wait()
	honest()
	for _, b := range flood {
		b.Close()
	}
	answering.Wait()
	if turnedAway.Load() == 0 {
		t.Error("nobody got 503")
	}
	must.Eventually(t, "the budget is free again", func() bool {
		return strings.HasPrefix(func() string {
			b := begin(t, p.proxy, 8<<20, signed(t, admin, ""), header("Expect", "100-continue"))
			defer b.Close()
			return b.reply()
		}(), "100 ")
	})

	_, rest, _ := strings.Cut(must.Read(t, fmt.Sprintf("/proc/%d/status", p.PID())), "VmHWM:")
	var kib int
	_, err := fmt.Sscan(rest, &kib)
	must.OK(t, err)
	if t.Logf("the peak was %d MB, and %d got 503", kib*1024/1e6, turnedAway.Load()); kib*1024 >= 300e6 {
		t.Error("the replica took 300 MB or more")
	}
}

func (p *process) testReload(t *testing.T) {
	const reloaded, refused = "reloaded the routes and issuers", "the old routes and issuers stay in force"
	reload := func(before, after, outcome string) {
		t.Helper()
		p.write(t, before, after)
		earlier := strings.Count(p.Log.String(), outcome)
		must.OK(t, syscall.Kill(p.PID(), syscall.SIGHUP))
		p.Await(t, outcome, func() bool { return strings.Count(p.Log.String(), outcome) > earlier })
	}
	first, second := startIssuer(t, "'orders', 'billing'"), startIssuer(t, "'orders'")
	orders, newcomer := first.token("orders"), bearer(second.token("orders"))
	expect(t, 401, "GET", p.proxy, bearer(orders))
	reload(first.toml, anyCaller, refused)
	must.Contain(t, p.Log.String(), "name those that mean this service")
	const ordersCaller = "audience = ['orders']\n" + anyCaller
	reload(first.toml, ordersCaller, reloaded)
	must.Equal(t, "the new issuer's token", settled(t, "GET", p.proxy, bearer(orders)).Status, 200)

	socket, err := dialSocket(t, p.proxy, orders)
	must.OK(t, err)
	var over atomic.Bool
	var steady sync.WaitGroup
	defer steady.Wait()
	defer over.Store(true)
	steady.Go(func() {
		for !over.Load() && expect(t, 200, "GET", p.proxy, bearer(orders)).Status == http.StatusOK {
			time.Sleep(time.Millisecond)
		}
	})

	const health = "[[gateway.route]]\nmatch = '/health'\npublic = true\n"
	expect(t, 401, "GET", p.proxy+"/health")
	reload(first.toml+second.toml, ordersCaller, refused)
	both := fmt.Sprintf("issuers = [%q, %q]\n", first.Issuer, second.Issuer)
	reload(first.toml+second.toml, both+"preserve_host = true\n"+ordersCaller+health, reloaded)
	must.Contain(t, p.Log.String(), "restart for them", "gateway.preserve_host of orders")
	inForce := func() {
		t.Helper()
		expect(t, 200, "GET", p.proxy+"/health")
		expect(t, 200, "GET", p.main+"/v1/forward-auth/envoy/orders/health")
		expect(t, 401, "GET", p.proxy, bearer(first.token("billing")))
		must.Equal(t, "the second issuer's token", settled(t, "GET", p.proxy, newcomer).Status, 200)
	}
	inForce()
	for after, cause := range map[string]string{
		ordersCaller + anyCaller: "overlaps route 1", "audiance = []": "did you mean", "issuers = ['https://nobody.test']": "not spelt as the issuer",
	} {
		reload(first.toml, after, refused)
		must.Contain(t, p.Log.String(), cause)
		inForce()
	}

	reload(first.toml, ordersCaller, reloaded)
	expect(t, 401, "GET", p.proxy, newcomer)
	converse(t, socket, socket)

	reload(first.toml, ordersCaller+"[[gateway.route]]\nmatch = '/live/'\nall_permissions = ['live']\n", reloaded)
	if _, err := io.ReadAll(socket); err != nil {
		t.Errorf("the socket outlived its route: %v", err)
	}
}
