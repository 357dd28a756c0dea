package policy

import "fmt"

// An Effect is the outcome of a request. The zero value denies.
type Effect uint8

// The outcomes.
const (
	ImplicitDeny Effect = iota // no statement allowed it
	Allow
	ExplicitDeny
)

// String returns the word that AWS's policy simulator uses.
func (e Effect) String() string {
	return [...]string{"implicitDeny", "allowed", "explicitDeny"}[e]
}

// A Layer is a kind of policy that has a say in a request.
type Layer uint8

// The layers.
const (
	IdentityLayer Layer = iota // Grants.Own and Grants.Inherited
	BoundaryLayer
	SessionLayer
	TrustLayer
)

// String returns the name that AWS's error messages use.
func (l Layer) String() string {
	return [...]string{"identity-based policy", "permissions boundary", "session policy", "trust policy"}[l]
}

// A Decision is an outcome and its reason. The zero value denies.
type Decision struct {
	Effect Effect
	// Layer holds the deciding statement or, after an ImplicitDeny, is the
	// first layer that allowed nothing.
	Layer Layer
	// Match says how the deciding statement of a trust policy named the caller.
	Match Match
	// TooCostly marks an ExplicitDeny for which no statement is to blame: matching the
	// policy's patterns took too long, and one that was left might have denied.
	TooCostly bool

	// The rest describe the deciding statement, and are zero after an ImplicitDeny.
	Policy     string // Named.Name; empty for a trust policy
	Statement  int    // counts from 1
	Sid        string
	Start, End Position // of its braces
}

// Allowed reports whether the request may go ahead.
func (d Decision) Allowed() bool { return d.Effect == Allow }

// String gives the reason as a phrase, such as `allowed by statement 2 (Sid
// "Read") of identity-based policy "orders"`.
func (d Decision) String() string {
	if d.Effect == ImplicitDeny {
		return fmt.Sprintf("no %s allows the action", d.Layer)
	}
	if d.TooCostly {
		return fmt.Sprintf("denied because the patterns of %s %q take too long to match this request", d.Layer, d.Policy)
	}
	verb := "allowed"
	if d.Effect == ExplicitDeny {
		verb = "explicitly denied"
	}
	source := "the " + d.Layer.String()
	if d.Policy != "" {
		source = fmt.Sprintf("%s %q", d.Layer, d.Policy)
	}
	return fmt.Sprintf("%s by %s of %s", verb, statementName(d.Statement, d.Sid), source)
}

func statementName(number int, sid string) string {
	if sid == "" {
		return fmt.Sprintf("statement %d", number)
	}
	return fmt.Sprintf("statement %d (Sid %s)", number, quote(sid))
}

// decidedBy returns the decision that statement i of the policy makes.
func (n Named) decidedBy(i int, layer Layer) Decision {
	s := &n.Policy.statements[i]
	d := Decision{Effect: Allow, Layer: layer, Policy: n.Name, Statement: i + 1, Sid: s.sid, Start: s.start, End: s.end}
	if s.deny {
		d.Effect = ExplicitDeny
	}
	return d
}

func (n Named) tooCostly(layer Layer) Decision {
	d := n.decidedBy(0, layer)
	d.Effect, d.TooCostly = ExplicitDeny, true
	return d
}
