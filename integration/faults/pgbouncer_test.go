//go:build unix

package faults

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/internal/child"
)

const pgBouncerSettings = `[databases]
pooled = host=%s port=%s dbname=%s user=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 5
server_round_robin = 1
`

// startPgBouncer puts PgBouncer in front of the present primary.
func (f *fleet) startPgBouncer() (url string, stop func()) {
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	if err != nil {
		f.t.Fatal("the fault suite needs pgbouncer to be installed")
	}
	target, err := pgx.ParseConfig(f.url)
	must(f.t, err)
	host, targetPort, err := net.SplitHostPort(f.primary.Addr())
	must(f.t, err)
	port, err := child.FreePort()
	must(f.t, err)

	// It will not run as root, and another user cannot enter t.TempDir.
	settings, err := os.CreateTemp("", "pgbouncer-*.ini")
	must(f.t, err)
	f.t.Cleanup(func() { os.Remove(settings.Name()) })
	defer settings.Close()
	_, err = fmt.Fprintf(settings, pgBouncerSettings, host, targetPort, target.Database, target.User, port)
	must(f.t, err)
	must(f.t, settings.Chmod(0o644))
	cmd := exec.Command(program, settings.Name())
	if os.Getuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	p := f.startLogged("pgbouncer", cmd)

	url = fmt.Sprintf("postgres://%s@127.0.0.1:%d/pooled?sslmode=disable", target.User, port)
	f.eventually("PgBouncer answers", func(ctx context.Context) error {
		conn, err := pgx.Connect(ctx, url)
		if err != nil {
			return err
		}
		defer conn.Close(ctx)
		return conn.Ping(ctx)
	})
	return url, func() { p.Stop(syscall.SIGKILL, patience) }
}
