package frontend

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/tokens"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/population"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

const (
	// briefTTL leaves a round of renewal three seconds to be late by. An entry that expires before an outage is gone.
	briefTTL = 9 * time.Second
	// brief lets an outage outlast the TTL and the lease within seconds.
	brief = "[auth.cache]\nttl_seconds = 9\nsoft_ttl_seconds = 3\nnegative_ttl_seconds = 1\n[auth.cache.fanout]\nlease_seconds = 3\n"
)

// outlastTTL returns once all that was loaded before the call is too old, and a sweep has had its turn.
func outlastTTL() { time.Sleep(briefTTL + time.Second) }

func addToken(t *testing.T, f *fleettest.Fleet, name, scope string) string {
	t.Helper()
	return must.Decode[tokens.Issued](t, fleettest.Send(t, f.Replicas[0].Operator, http.StatusCreated, "POST /service-accounts",
		fmt.Sprintf(`{"name": %q, "scope": %q}`, name, scope))).Token
}

func withToken(token string) api.AuthorizeRequest {
	return api.AuthorizeRequest{Method: http.MethodGet, URL: "http://service.invalid/", Action: action, Resource: order,
		Headers: map[string]api.Strings{"Authorization": {"Bearer " + token}}}
}

// A question is one for /v1/authorize, with its right answer.
type question struct {
	api.AuthorizeRequest
	status int
}

// A load asks replicas the same questions round and round, and fails the test on any wrong answer.
type load struct {
	rounds []atomic.Int64 // by replica
	stop   func()
}

func startLoad(t *testing.T, replicas []*fleettest.Replica, questions []question) *load {
	ctx, cancel := context.WithCancel(t.Context())
	var askers sync.WaitGroup
	l := &load{rounds: make([]atomic.Int64, len(replicas)), stop: func() { cancel(); askers.Wait() }}
	t.Cleanup(l.stop)
	for i, r := range replicas {
		askers.Go(func() {
			for pace := time.Tick(5 * time.Millisecond); ; l.rounds[i].Add(1) {
				for _, q := range questions {
					<-pace
					status, reply, err := r.Operator.Authorize(ctx, q.AuthorizeRequest)
					if ctx.Err() != nil {
						return
					}
					if status != q.status {
						t.Errorf("%s answered %d (%s, %v) for %s, want %d", r.ID(), status, reply.Reason, err, q.Resource, q.status)
						return
					}
				}
			}
		})
	}
	return l
}

// awaitRound waits until every replica has answered every question afresh.
func (l *load) awaitRound(t *testing.T) {
	t.Helper()
	var began []int64
	for i := range l.rounds {
		began = append(began, l.rounds[i].Load())
	}
	for i := range l.rounds {
		must.Eventually(t, "a round of the load ends", func() bool { return t.Failed() || l.rounds[i].Load() >= began[i]+2 })
	}
}

func TestTheFleetServesThroughAFailover(t *testing.T) {
	program.Long(t)
	t.Parallel()
	const users = 200
	primary := pgtest.Start(t)
	url := primary.Database(t)
	standby := primary.Standby(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: 4, Witnesses: 3, TOML: brief, DatabaseURL: pgtest.MultiHost(t, url, primary, standby)})
	population.Fill(t, f.Pool, f.MasterKey, users)
	alice := addUser(t, f, "alice", allowOrders)
	var busy, idle []question
	for i := range 4 {
		busy = append(busy, question{withToken(addToken(t, f, fmt.Sprint("busy-", i), "readonly")), http.StatusOK})
		idle = append(idle, question{withToken(addToken(t, f, fmt.Sprint("idle-", i), "readonly")), http.StatusOK})
	}
	for u := range population.User(users) {
		ask := u.Questions()[u%6]
		signed, err := client.Signed(t.Context(), u.Credentials(), ask.Action, ask.Resource)
		must.OK(t, err)
		q := question{signed, map[bool]int{true: http.StatusOK, false: http.StatusForbidden}[ask.Allowed]}
		if u < 30 {
			busy = append(busy, q)
		} else {
			idle = append(idle, q)
		}
	}
	for _, r := range f.Replicas {
		must.Eventually(t, "every user is in memory", func() bool {
			m := cacheMetrics(t, r)
			return m.Credential.EntryCount == users+2 && m.Authz["user_policies"].EntryCount == users+2 && m.Authz["service_token"].EntryCount == 8
		})
	}
	doomed := f.Replicas[0]
	f.Replicas = f.Replicas[1:]
	steady := startLoad(t, f.Replicas, busy)
	steady.awaitRound(t)

	standby.CatchUp(t, primary)
	primary.Kill(t)
	f.AwaitVouches(t)
	doomed.Link.Cut() // so that it dies without a word
	doomed.Shutdown()
	outlastTTL()
	// These have never asked, so only the preload can have brought them in.
	latecomers := startLoad(t, f.Replicas, idle)
	latecomers.awaitRound(t)
	f.Expect(t, http.StatusOK, alice.creds, action, order)

	loseAndRejoin(t, f, func() { standby.Promote(t) })
	for _, r := range f.Replicas {
		must.Equal(t, "flushes", r.Runner().Node.Status().Flushes, fanout.Flushes{})
	}
	fleettest.Send(t, f.Replicas[2].Operator, http.StatusOK, "POST /management/accounts/"+f.AccountID+"/iam/DeleteAccessKey",
		`{"UserName": "alice", "AccessKeyId": "`+alice.creds.AccessKeyID+`"}`)
	f.Expect(t, http.StatusUnauthorized, alice.creds, action, order)
	latecomers.awaitRound(t)
	steady.awaitRound(t)
	f.Shell().Expect(t, "status", "", 0, "one failure from losing its majority")
}

// A new epoch doubts what changed just before it. The replica that stays away keeps the others
// from joining for a lease, and they could load nothing meanwhile.
func TestAnEntryInDoubtIsServedUntilItCanBeLoaded(t *testing.T) {
	program.Long(t)
	t.Parallel()
	server := pgtest.Start(t)
	f := fleettest.Start(t, fleettest.Options{Replicas: 4, Witnesses: 3, TOML: "[auth.cache.fanout]\nlease_seconds = 3\n", DatabaseURL: server.Database(t)})
	token := addToken(t, f, "busy", "readonly")
	away := f.Replicas[3]
	f.Replicas = f.Replicas[:3]
	epoch := f.Replicas[0].Runner().Node.Status().Epoch
	steady := startLoad(t, f.Replicas, []question{{withToken(token), http.StatusOK}})
	for range 3 { // too quickly for a checkpoint to follow each
		f.SQL(t, `SELECT lockstep.invalidate('account:' || $1)`, f.AccountID)
	}
	for _, r := range f.Replicas {
		must.OK(t, r.Runner().Node.CatchUp(t.Context()))
	}
	steady.awaitRound(t)
	away.Link.Cut()
	server.Kill(t)
	f.AwaitVouches(t)
	server.Start(t)
	for _, r := range f.Replicas {
		must.Eventually(t, "the replica has joined the new epoch", func() bool { return r.Runner().Node.Status().Epoch != epoch })
	}
	steady.awaitRound(t)
}
