package tokens

import (
	"cmp"
	"context"
	"encoding/json"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/apierr"
	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/decision/bearer"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

const (
	nameRule      = "1 to 128 letters, digits and _+=,.@:/-"
	maxTextBytes  = 1024
	maxListTokens = 1000
)

var validName = regexp.MustCompile(`^[\w+=,.@:/-]{1,128}$`).MatchString

func checkText(field, text string) error {
	if len(text) > maxTextBytes {
		return apierr.Invalid("%s is longer than %d bytes", field, maxTextBytes)
	}
	return nil
}

// NewAccount asks for a service account and its first token.
type NewAccount struct {
	Name        string `json:"name"`
	Scope       string `json:"scope"`
	Description string `json:"description,omitempty"`
	// TTLDays or TTLSeconds is the lifetime of each token; with neither, the scope's default.
	TTLDays    float64 `json:"ttl_days,omitempty"`
	TTLSeconds int64   `json:"ttl_seconds,omitempty"`
	// Metadata is a JSON object, or empty.
	Metadata json.RawMessage `json:"metadata,omitempty"`
	// AccountID, when empty, is the default account.
	AccountID string `json:"account_id,omitempty"`
}

func (in NewAccount) lifetime(scope catalog.TokenScope) (int64, error) {
	if in.TTLDays != 0 && in.TTLSeconds != 0 {
		return 0, apierr.Invalid("give ttl_days or ttl_seconds, not both")
	}
	seconds := cmp.Or(in.TTLDays*day, float64(in.TTLSeconds), float64(scope.DefaultTTLSeconds))
	if seconds >= 1 && math.Round(seconds) <= float64(scope.MaxTTLSeconds) {
		return int64(math.Round(seconds)), nil
	}
	if scope.MaxTTLSeconds < day {
		return 0, apierr.Invalid("a token of scope %s lives from 1 to %d seconds; set ttl_seconds", scope.Name, scope.MaxTTLSeconds)
	}
	return 0, apierr.Invalid("ttl_days must be above zero and, for the scope %s, at most %g", scope.Name, float64(scope.MaxTTLSeconds)/day)
}

// Create makes a service account and its first token.
func (s *Service) Create(ctx context.Context, c *auth.Caller, in NewAccount) (out Issued, err error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return out, err
	}
	if in, err = m.confine(in); err != nil {
		return out, err
	}
	if !validName(in.Name) {
		return out, apierr.Invalid("name must be %s", nameRule)
	}
	if in.AccountID, err = s.account(ctx, in.AccountID); err != nil {
		return out, err
	}
	rec := ops.Record{Action: "CreateServiceAccount", AccountID: in.AccountID}
	return s.issue(ctx, c, &rec, func(ctx context.Context, with signer) (Issued, error) {
		scope, err := scopeNamed(ctx, with.tx, in.Scope)
		if err := cmp.Or(err, m.mayIssue(scope), m.mayName(ctx, with.tx, in.Name)); err != nil {
			return out, err
		}
		a, warning, err := with.newAccount(ctx, c, in, scope)
		if err != nil {
			return out, err
		}
		if err := with.holdMaker(ctx, c); err != nil {
			return out, err
		}
		if a.ID, err = with.tx.CreateServiceAccount(ctx, a); err != nil {
			return out, err
		}
		issued, err := with.issueFor(ctx, c, a, &rec)
		issued.Warning = warning
		return issued, err
	})
}

// account returns the account that id names, or the default one.
func (s *Service) account(ctx context.Context, id string) (string, error) {
	if id == "" {
		return s.run.Auth.DefaultAccount(ctx)
	}
	if !auth.ValidAccountID(id) {
		return "", apierr.Invalid("account_id must be 12 digits")
	}
	return id, nil
}

// newAccount checks a request, and returns the account to store and the warning for its token.
func (s signer) newAccount(ctx context.Context, c *auth.Caller, in NewAccount, scope catalog.TokenScope) (a catalog.ServiceAccount, warning string, err error) {
	meta, errMeta := bearer.ReadMetadata(in.Metadata, scope.Name)
	ttl, errTTL := in.lifetime(scope)
	if err := cmp.Or(errMeta, errTTL, checkText("description", in.Description)); err != nil {
		return a, "", err
	}
	if err := meta.CheckSpelling(scope); err != nil {
		return a, "", err
	}
	if _, err := s.tx.Account(ctx, in.AccountID); err != nil {
		return a, "", err
	}
	a = catalog.ServiceAccount{
		AccountID: in.AccountID, Name: in.Name, Scope: scope.Name, AddedScope: !scope.BuiltIn, Description: in.Description,
		Metadata: meta.Document, TTLSeconds: ttl, CreatedBy: c.String(),
	}
	switch scope.Name {
	case bearer.ScopeExecution:
		a.ExecutionID = meta.Text(bearer.KeyExecutionID)
	case bearer.ScopeUser:
		a.UserID, err = boundUser(ctx, s.tx, in.AccountID, meta)
	}
	if key := meta.Lacks(scope.Name); key != "" {
		warning = "metadata." + key + " is not set, so the token is denied all that depends on it"
	}
	return a, warning, err
}

func scopeNamed(ctx context.Context, q catalog.Queries, name string) (catalog.TokenScope, error) {
	if scope, ok := bearer.BuiltIn(name); ok {
		return scope, nil
	}
	scopes, err := allScopes(ctx, q)
	if err != nil {
		return catalog.TokenScope{}, err
	}
	var names []string
	for _, scope := range scopes {
		if scope.Name == name {
			return scope, nil
		}
		names = append(names, scope.Name)
	}
	return catalog.TokenScope{}, apierr.Invalid("scope must be one of %s", strings.Join(names, ", "))
}

// boundUser returns the unique id of the user that the metadata names.
func boundUser(ctx context.Context, q catalog.Queries, accountID string, meta *bearer.Metadata) (string, error) {
	name, id := meta.Text(bearer.KeyUserName), meta.Text(bearer.KeyUserID)
	if (name == "") == (id == "") {
		return "", apierr.Invalid("the scope user needs one of metadata.%s and metadata.%s", bearer.KeyUserName, bearer.KeyUserID)
	}
	if name != "" {
		user, err := q.Identity(ctx, accountID, catalog.User, name)
		return user.ID, err
	}
	user, err := q.UserRef(ctx, id)
	if err == nil && user.AccountID != accountID {
		err = apierr.Invalid("the user %s is not in account %s", id, accountID)
	}
	return id, err
}

// describe makes the audit row be about the account.
func describe(rec *ops.Record, a catalog.ServiceAccount) {
	rec.AccountID, rec.Target, rec.Detail = a.AccountID, a.Name, map[string]string{"identity_id": a.ID, "scope": a.Scope}
}

// inspect runs a manager's read against one snapshot.
func inspect[T any](ctx context.Context, s *Service, c *auth.Caller, read func(context.Context, manager, catalog.Queries) (T, error)) (out T, err error) {
	m, err := s.asManager(ctx, c)
	if err != nil {
		return out, err
	}
	err = s.run.Catalog.Read(ctx, func(ctx context.Context, q catalog.Queries) (err error) {
		out, err = read(ctx, m, q)
		return err
	})
	return out, err
}

// ListQuery widens a list of service accounts.
type ListQuery struct {
	// Include holds "revoked", "executions" or both, with a comma between.
	Include string `json:"-" query:"include"`
}

// List lists service accounts by name. Unless asked, it leaves out those that
// are revoked and those that executors made.
func (s *Service) List(ctx context.Context, c *auth.Caller, in ListQuery) (ops.List[catalog.ServiceAccount], error) {
	return inspect(ctx, s, c, func(ctx context.Context, m manager, q catalog.Queries) (out ops.List[catalog.ServiceAccount], err error) {
		var revoked, executions bool
		for word := range strings.SplitSeq(in.Include, ",") {
			switch word {
			case "revoked":
				revoked = true
			case "executions":
				executions = true
			case "":
			default:
				return out, apierr.Invalid("include takes revoked, executions, or both with a comma")
			}
		}
		out.Data, err = q.ServiceAccounts(ctx, revoked, executions)
		out.Data = slices.DeleteFunc(out.Data, func(a catalog.ServiceAccount) bool { return !m.covers(a) })
		return out, err
	})
}

// AccountRef names a service account by its id, or by a name that it was the last to have.
type AccountRef struct {
	IdentityID string `json:"-" path:"identity_id"`
}

// AccountDetail is a service account with the records of its newest tokens.
type AccountDetail struct {
	catalog.ServiceAccount
	Tokens []catalog.ServiceToken `json:"tokens"`
}

// Get describes a service account.
func (s *Service) Get(ctx context.Context, c *auth.Caller, in AccountRef) (AccountDetail, error) {
	if c.IsOperator() {
		_ = s.run.Auth.FlushUses(ctx) // Without it, this replica's last uses are only as late as the others'.
	}
	return inspect(ctx, s, c, func(ctx context.Context, m manager, q catalog.Queries) (out AccountDetail, err error) {
		if out.ServiceAccount, err = m.find(ctx, q, in); err == nil {
			out.Tokens, err = q.ServiceTokens(ctx, out.ID, maxListTokens)
		}
		return out, err
	})
}
