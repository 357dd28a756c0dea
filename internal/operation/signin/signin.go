// Package signin is the console's sessions. They are in Postgres, so every replica
// agrees. Only one that serves on vouches recognises a session from memory.
package signin

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/netip"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/throttle"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const (
	// Lifetime is how long a session lasts. Use does not prolong it, or a page
	// that refreshes itself would keep it alive for ever.
	Lifetime = 12 * time.Hour
	// checkTimeout bounds a password check, with its wait for a turn at hashing.
	checkTimeout = 10 * time.Second
)

// Service signs operators in and out.
type Service struct {
	run  *ops.Runner
	keys *seal.Keyring
}

// New returns a Service that seals its passes with keys.
func New(run *ops.Runner, keys *seal.Keyring) *Service { return &Service{run: run, keys: keys} }

// Attempt is one try at signing in as an operator.
type Attempt struct {
	Name, Password string
	Source         netip.Addr
	// Pass is from this browser's last Session, if it has had one.
	Pass string
}

// Session is the two secrets that a browser keeps.
type Session struct {
	Token string
	// Pass outlives the session. It grants nothing but a throttle of its own.
	Pass string
}

// Check returns the operator whose name and password these are. It reads the
// hash from Postgres and not from the cache: a session is tied to that hash, and
// an old password must not open one that is tied to its successor.
func (s *Service) Check(ctx context.Context, a Attempt) (catalog.Operator, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var operator catalog.Operator
	if auth.ValidOperatorName(a.Name) {
		var err error
		if operator, err = s.run.Catalog.Operator(ctx, a.Name); ignoreMissing(err) != nil {
			return operator, err
		}
	}
	attempt := throttle.Attempt{Name: a.Name, Password: a.Password, Source: a.Source, Browser: s.browser(a)}
	return operator, s.run.Auth.CheckPassword(ctx, attempt, operator.PasswordHash)
}

// browser returns the id in the attempt's pass, if that is for the same operator.
func (s *Service) browser(a Attempt) string {
	sealed, _ := base64.RawURLEncoding.DecodeString(a.Pass) // What is malformed does not open.
	id, err := s.keys.Open(sealed, passBinding(a.Name))
	if err != nil {
		return ""
	}
	return string(id)
}

func (s *Service) newPass(operator string) string {
	return base64.RawURLEncoding.EncodeToString(s.keys.Seal([]byte(rand.Text()), passBinding(operator)))
}

func passBinding(operator string) string { return "console_pass:" + operator }

// Caller returns the operator of a live session, making request r. The audit trail
// names the session by the start of its token's digest.
func Caller(operator, token string, r auth.Request) *auth.Caller {
	return auth.Admitted(auth.OperatorPrincipal(operator), r, "console:"+hex.EncodeToString(digest(token)[:6]))
}

// SignIn begins a session.
func (s *Service) SignIn(ctx context.Context, a Attempt) (Session, error) {
	operator, err := s.Check(ctx, a)
	if err != nil {
		return Session{}, err
	}
	session := Session{Token: rand.Text(), Pass: s.newPass(operator.Name)}
	err = s.run.Catalog.Write(ctx, func(ctx context.Context, tx catalog.Queries) error {
		if err := tx.CreateConsoleSession(ctx, digest(session.Token), operator, Lifetime); err != nil {
			return err
		}
		c := Caller(operator.Name, session.Token, auth.Request{SourceIP: a.Source})
		return tx.AppendAudit(ctx, ops.Record{Action: "ConsoleSignIn", Detail: map[string]string{"source": a.Source.String()}}.By(c))
	})
	return session, err
}

// Operator returns the name of the operator whose live session token is, or "".
func (s *Service) Operator(ctx context.Context, token string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, s.run.Catalog.Patience)
	defer cancel()
	name, err := s.run.Catalog.ConsoleSession(ctx, digest(token))
	if errors.Is(err, catalog.ErrCutOff) {
		if name, ok := s.run.Auth.RecallConsoleSession(digest(token)); ok {
			return name, nil
		}
	}
	return name, ignoreMissing(err)
}

// SignOut ends a session, on every replica at once.
func (s *Service) SignOut(ctx context.Context, c *auth.Caller, token string) error {
	return ignoreMissing(s.run.Mutate(ctx, c, &ops.Record{Action: "ConsoleSignOut", Class: ops.Revoking}, func(ctx context.Context, tx catalog.Queries) error {
		return tx.DeleteConsoleSession(ctx, digest(token))
	}))
}

func ignoreMissing(err error) error {
	if apierr.Is(err, apierr.CodeNoSuchEntity) {
		return nil
	}
	return err
}

func digest(text string) []byte {
	sum := sha256.Sum256([]byte(text))
	return sum[:]
}
