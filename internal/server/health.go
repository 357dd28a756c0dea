package server

import (
	"net/http"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/transport/edge"
)

type health struct {
	Status string `json:"status"`
}

func healthz(w http.ResponseWriter, _ *http.Request) {
	edge.WriteJSON(w, http.StatusOK, health{"alive"})
}

func (s *Server) readyz(w http.ResponseWriter, r *http.Request) {
	const status = http.StatusServiceUnavailable
	switch {
	case s.leaving.Load():
		edge.WriteJSON(w, status, apierr.New(status, "ShuttingDown", "this replica is shutting down"))
	case !s.run.Node.Domain().Leased():
		edge.WriteJSON(w, status, apierr.New(status, "NoLease", "this replica holds no lease: it has not heard from its database in time, and %s",
			whyNotCarried(s.run.Node.Status())))
	case s.member.Cold():
		edge.WriteJSON(w, status, apierr.New(status, "Cold", "this replica lost its database before it had filled its caches, so it would refuse most requests"))
	case s.member.LacksMasterKey(r.Context()):
		edge.WriteJSON(w, status, apierr.New(status, "WrongMasterKey", "the database has been resealed under a master key that this replica lacks; restart it with that key"))
	default:
		edge.WriteJSON(w, http.StatusOK, health{"ready"})
	}
}

// gatewayReadyPath is the one path of a gateway's port that is Lockstep's own.
const gatewayReadyPath = "/.lockstep/readyz"

// withReadiness lets a balancer check a gateway's own port. That is also unready while
// the replica cannot use the gateway's rules.
func (s *Server) withReadiness(name string, gateway http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != gatewayReadyPath || r.ContentLength != 0 {
			gateway.ServeHTTP(w, r)
		} else if fault := s.member.Rules.Latest().Gateways[name].Fault; fault != nil {
			edge.WriteJSON(w, http.StatusServiceUnavailable, apierr.From(fault))
		} else {
			s.readyz(w, r)
		}
	}
}

// whyNotCarried is for anyone to read, so it names no host.
func whyNotCarried(s fanout.Status) string {
	switch {
	case s.Quorum == nil:
		return "it has no witnesses to carry it through an outage (auth.cache.fanout.witnesses)"
	case s.WitnessProblem != "":
		return "its list of witnesses is not in force"
	case s.Quorum.GraceLeft == 0:
		return "its grace has ended"
	}
	return "no majority of its witnesses vouches for it: they still reach the database, or it cannot reach them"
}

// metrics serves an operator, or a token that may read.
func metrics(e *edge.Edge, prometheus http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c, _, err := e.Authenticate(r, "")
		if err == nil && c.Scope != auth.ScopeReadOnly {
			err = c.RequireOperator()
		}
		if err != nil {
			e.Fail(w, r, err)
			return
		}
		prometheus.ServeHTTP(w, r)
	}
}
