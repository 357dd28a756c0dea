package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/fanout"
)

// joined is added to the fault suite's replicas. It answers with the Sid of a user's policy,
// as /v1/authorize would, but from a cache of a join.
func (s *Server) joined() http.HandlerFunc {
	type user struct{ Account, Name string }
	var declared atomic.Pointer[cache.Cache[user, string]]
	go func() {
		for !s.leaving.Load() && declared.Load() == nil {
			ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
			c, _ := fanout.CacheQueryRow(ctx, s.run.Node, fanout.Query[user, string]{
				SQL: `SELECT substring(p.document FROM '"(v\d+)"') FROM lockstep_iam.identities i
				      JOIN lockstep_iam.inline_policies p ON p.identity_id = i.id WHERE i.account_id = $1 AND i.name = $2`,
				Scan: pgx.RowTo[string], Size: func(user, string) int { return 64 },
				Settings: cache.Settings{TTL: 24 * time.Hour, NegativeTTL: 24 * time.Hour},
			})
			cancel()
			declared.Store(c)
			time.Sleep(100 * time.Millisecond)
		}
	}()
	return func(w http.ResponseWriter, r *http.Request) {
		c := declared.Load()
		if c == nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		switch sid, err := c.Get(r.Context(), user{r.PathValue("account"), r.PathValue("user")}); {
		case errors.Is(err, cache.ErrNotFound):
			w.WriteHeader(http.StatusForbidden)
		case err != nil:
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			fmt.Fprintf(w, `{"reason": "Sid \"%s\""}`, sid)
		}
	}
}
