package admin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
)

// LostAdvice says what to do about lost changes.
const LostAdvice = "Revoked credentials have been revoked again. Nothing else has been repeated, so a policy that was narrowed " +
	"or a user who was removed from a group is as before. The replicas' logs have a line \"changed\" for each call: " +
	"repeat those that still matter, and then accept the loss."

// Losses is what a crash, a failover or a restore took back.
type Losses struct {
	// Changes are those that nobody has accepted.
	Changes catalog.Part[LostChange] `json:"changes"`
	// Replayed are the lost revocations that replicas have written again in the last week.
	Replayed catalog.Part[Replayed] `json:"replayed"`
}

// A LostChange is one transaction.
type LostChange struct {
	LoggedAt time.Time `json:"logged_at"`
	// Touched says in words what it created, changed or deleted. A large one touched more.
	Touched []string `json:"touched"`
}

// Replayed is a revocation that was written again, and in words what came of that.
type Replayed struct {
	catalog.ReplayedRevocation
	Outcome string `json:"outcome"`
}

// What names the subject, with its kind.
func (r Replayed) What() string {
	kind := map[string]string{"oidc": "OIDC tokens of", "password": "old password of"}[r.Kind]
	return cmp.Or(kind, strings.ReplaceAll(r.Kind, "_", " ")) + " " + r.Subject
}

// Lost lists the losses.
func (s *Service) Lost(ctx context.Context, c *auth.Caller, _ ops.None) (Losses, error) {
	return ops.Inspect(ctx, s.run, c, func(ctx context.Context, q catalog.Queries) (out Losses, _ error) {
		lost, err := q.LostTransactions(ctx)
		if err != nil {
			return out, err
		}
		out.Changes = catalog.Part[LostChange]{Data: []LostChange{}, Total: lost.Total}
		for _, t := range lost.Data {
			out.Changes.Data = append(out.Changes.Data, LostChange{t.LoggedAt, touchedBy(t)})
		}
		replayed, err := q.ReplayedRevocations(ctx)
		out.Replayed = catalog.Part[Replayed]{Data: []Replayed{}, Total: replayed.Total}
		for _, r := range replayed.Data {
			out.Replayed.Data = append(out.Replayed.Data, Replayed{r, outcomeOf(r)})
		}
		return out, err
	})
}

// Accepted is the reply of AcceptLost.
type Accepted struct {
	Accepted int64 `json:"accepted"`
}

// AcceptLost takes every lost change off the list. It brings none back.
func (s *Service) AcceptLost(ctx context.Context, c *auth.Caller, _ ops.None) (out Accepted, _ error) {
	rec := &ops.Record{Action: "AcceptLostChanges"}
	err := s.run.Operate(ctx, c, rec, func(ctx context.Context, tx catalog.Queries) (err error) {
		out.Accepted, err = tx.AcceptLostTransactions(ctx)
		rec.Detail = map[string]string{"changes": strconv.FormatInt(out.Accepted, 10)}
		return err
	})
	return out, err
}

// Loss says how many lost changes await an operator. It is empty if none do.
func (c Cluster) Loss() string {
	switch n := c.Self.LostChanges; n {
	case 0:
		return ""
	case 1:
		return "a failover or a restore has lost 1 change"
	default:
		return fmt.Sprintf("a failover or a restore has lost %d changes", n)
	}
}

func outcomeOf(r catalog.ReplayedRevocation) string {
	switch {
	case r.Change == "reactivated":
		return "its reactivation was not repeated; if it is refused, reactivate it or lift its revocation"
	case !r.HadEffect:
		return "nothing to do: it is gone, revoked already, or was reactivated later"
	case r.Kind == "password":
		return "disabled; the new one is lost, so run `lockstep reset-password`"
	case r.Kind == "operator":
		return "deleted again or, as the last operator, disabled until `lockstep reset-password`"
	}
	return "revoked again"
}

// tagWords has, for each class of tag, the words for one tag and for the whole class.
var tagWords = map[string]struct{ one, many string }{
	"account":           {"account %s", "accounts"},
	"console":           {"a console session", "console sessions"},
	"credential":        {"connection %s", "connections"},
	"grants":            {"the policies of %s", "inline and attached policies"},
	"groups":            {"the groups of %s", "group memberships"},
	"identity":          {"%s", "users, groups and roles"},
	"installation":      {many: "the default account or the master key"},
	"jwks":              {"the keys of the OIDC issuer %s", "OIDC issuers' keys"},
	"key":               {"access key %s", "access keys"},
	"name":              {"%s", "users, groups and roles"},
	"oidc-issuers":      {many: "OIDC issuers' keys"},
	"oidc-revocations":  {"an OIDC revocation", "OIDC revocations"},
	"operator":          {"operator %s", "operators"},
	"policy":            {"managed policy %s", "managed policies"},
	"resource":          {"the tags of %s", "resources' tags"},
	catalog.RestoredTag: {many: "anything since the dump, because the schema lockstep_iam alone was restored"},
	"revocations":       {one: "revocations, which were replayed"},
	catalog.RulesTag:    {many: "the applied rules"},
	"service-account":   {"service account %s", "service accounts"},
	"service-token":     {"service token %s", "service tokens"},
	"session":           {"session %s", "sessions"},
	"signing-keys":      {many: "the keys that sign service tokens"},
	"table":             {"DynamoDB table %s", "DynamoDB tables"},
	"tags":              {"the tags of %s", "users' and roles' tags"},
	"token-scope":       {"token scope %s", "token scopes"},
	"*":                 {many: "anything: it flushed every cache"},
}

func touchedBy(t catalog.LostTransaction) []string {
	words := []string{}
	for _, tag := range t.Tags {
		if w := inWords(tag); !slices.Contains(words, w) {
			words = append(words, w)
		}
	}
	return words
}

func inWords(tag catalog.LostTag) string {
	class, id, hasClass := strings.Cut(tag.Tag, ":")
	words, known := tagWords[class]
	switch parts := strings.SplitN(id, "/", 3); {
	case !known:
		return "whatever has the tag " + tag.Tag
	case !hasClass:
		return words.many
	case id == "":
		return "any number of " + words.many
	case class == "name" && len(parts) == 3:
		id = parts[1] + " " + parts[2] + " in account " + parts[0]
	case class == "resource" && auth.ValidAccountID(parts[0]):
		id = strings.Join(parts[1:], "/") + " in account " + parts[0]
	case class == "key" && tag.Name != "":
		id += " of " + tag.Name
	case tag.Name != "":
		id = tag.Name
	}
	return strings.Replace(words.one, "%s", id, 1)
}
