package gatewaytest

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// Nginx runs the manual's example between the URLs of a replica and a service, and returns its own URL.
func Nginx(t testing.TB, manual, replica, service string) string {
	config := `daemon off; master_process off; pid pid; error_log stderr; events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
` + Snippet(t, manual, "nginx") + "}"
	return runProxy(t, config, replica, service, "nginx", "-p", "./", "-c", "config", "-e", "stderr")
}

// Caddy is like Nginx.
func Caddy(t testing.TB, manual, replica, service string) string {
	config := "{\nadmin off\n}\n" + Snippet(t, manual, "caddyfile")
	return runProxy(t, config, replica, service, "caddy", "run", "--adapter", "caddyfile", "--config", "config")
}

// runProxy changes only the ports in config.
func runProxy(t testing.TB, config, replica, service string, command ...string) string {
	program.Need(t, command[0])
	address, dir := program.FreeAddress(t), t.TempDir()
	port := func(url string) string { return url[strings.LastIndexByte(url, ':'):] }
	must.Write(t, filepath.Join(dir, "config"), strings.NewReplacer(":8000", port(address), ":8080", port(replica), ":7000", port(service)).Replace(config))

	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir}
	program.Start(t, cmd).Await(t, command[0]+" listens", func() bool { return program.Listening(address) })
	return "http://" + address
}
