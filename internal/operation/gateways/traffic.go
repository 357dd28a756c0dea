package gateways

import "github.com/lockstep-cache/lockstep/internal/decision/auth"

// LatestRefusals is how many refusals of each gateway a replica remembers.
const LatestRefusals = 20

// Traffic is what a gateway has decided on one replica, since that started.
type Traffic struct {
	// Routes are by their match. The empty one is for requests that had no route.
	Routes   map[string]Counts `json:"routes"`
	Refusals []auth.Entry      `json:"refusals"`
}

// Counts are a route's decisions, by outcome.
type Counts struct {
	Allowed         int64 `json:"allowed"`
	Denied          int64 `json:"denied"`
	Unauthenticated int64 `json:"unauthenticated"`
	Unavailable     int64 `json:"unavailable"`
}

// Plus returns the sum of c and other.
func (c Counts) Plus(other Counts) Counts {
	return Counts{c.Allowed + other.Allowed, c.Denied + other.Denied, c.Unauthenticated + other.Unauthenticated, c.Unavailable + other.Unavailable}
}
