package services

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// services start the application, which logs to the file runs, and return its URL.
var services = map[string]func(t *testing.T, runs string) string{
	"mux": startMux,
	"express": func(t *testing.T, runs string) string {
		return startProgram(t, runs, "/usr/share/nodejs/express", "express.js", "node")
	},
	"rack": func(t *testing.T, runs string) string {
		return startProgram(t, runs, "/usr/bin/rackup", "rack.rb", "ruby")
	},
	"tomcat": func(t *testing.T, runs string) string {
		const core = "/usr/share/java/tomcat10-embed-core.jar"
		return startProgram(t, runs, core, "Service.java", "java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData",
			"-cp", core+":/usr/share/java/tomcat10-annotations-api.jar")
	},
}

// startProgram runs a command on a source file, if the framework's file is installed.
func startProgram(t *testing.T, runs, framework, source string, command ...string) string {
	program.Need(t, command[0])
	if _, err := os.Stat(framework); err != nil {
		program.Missing(t, framework)
	}
	source, err := filepath.Abs(filepath.Join("testdata", source))
	must.OK(t, err)
	address := program.FreeAddress(t)
	_, port, _ := strings.Cut(address, ":")
	cmd := exec.Command(command[0], append(command[1:], source)...)
	cmd.Dir, cmd.Env = t.TempDir(), program.Environ("PORT="+port, "RUNS="+runs, "NODE_PATH=/usr/share/nodejs", "NODE_ENV=test", "LC_ALL=C.UTF-8")
	program.Start(t, cmd).Await(t, "the service listens", func() bool { return program.Listening(address) })
	return "http://" + address
}

func startMux(t *testing.T, runs string) string {
	log, err := os.OpenFile(runs, os.O_APPEND|os.O_WRONLY, 0)
	must.OK(t, err)
	t.Cleanup(func() { log.Close() })
	mux := http.NewServeMux()
	for pattern, name := range map[string]string{
		"/": "", "/admin/login": "", "/admin/": "admin", "GET /report": "report", "admin.test/console": "console", "127.0.0.1/console": "console",
		"GET /orders/{id}": "get ", "POST /orders/{id}": "post ", "DELETE /orders/{id}": "delete ",
	} {
		mux.HandleFunc(pattern, func(_ http.ResponseWriter, r *http.Request) {
			if h := r.Header; name != "" {
				fmt.Fprintf(log, "%s\t%s\t%s%s\t%s\n", h.Get("Case"), h.Get("Lockstep-Principal"), h["X-Real-Ip"], h["X-Forwarded-For"], name+r.PathValue("id"))
			}
		})
	}
	return webtest.Serve(t, mux.ServeHTTP)
}
