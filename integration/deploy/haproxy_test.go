package deploy_test

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/origin"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

func TestHAProxyTakesNoOtherProxyForAClient(t *testing.T) {
	program.Need(t, "haproxy")
	replica := webtest.Serve(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header["X-Forwarded-For"]) })
	start := func(listed string) string {
		address := program.FreeAddress(t)
		_, frontend, _ := strings.Cut(must.Read(t, "../../deploy/haproxy.cfg"), "\ndefaults\n")
		frontend, _, _ = strings.Cut(frontend, "\nbackend replicas\n")
		config := "defaults\n" + strings.NewReplacer(":8080", address, ":9000", program.FreeAddress(t), "0.0.0.0/32", listed).Replace(frontend) +
			"\nbackend gateways\nbackend replicas\nserver one " + strings.TrimPrefix(replica, "http://") + "\n"
		cmd := exec.Command("haproxy", "-db", "-n", "16", "-f", must.Write(t, filepath.Join(t.TempDir(), "config"), config))
		program.Start(t, cmd).Await(t, "HAProxy listens", func() bool { return program.Listening(address) })
		return "http://" + address
	}
	client := func(url, header string) string {
		r := webtest.Request(t, "GET", url, "")
		r.Header.Set(header, "203.0.113.9")
		return webtest.Send(t, r).Text
	}

	shipped := start("0.0.0.0/32")
	must.Equal(t, "a client that connects directly", client(shipped, "Other"), "[127.0.0.1]")
	for _, header := range append(origin.AddressHeaders[:], "X-Forwarded-For", "Via") {
		must.Equal(t, "the hops of a request with "+header, client(shipped, header), "[unknown 127.0.0.1]")
	}
	must.Equal(t, "a listed proxy's client", client(start("127.0.0.1"), "X-Forwarded-For"), "[203.0.113.9 127.0.0.1]")
}
