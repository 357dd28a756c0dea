//go:build unix

package faults

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"regexp"
	"strconv"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

// What every probe asks to do.
const (
	action   = "faults:GetThing"
	resource = "arn:aws:faults:::thing/0"
)

// gatewayConfig has a gateway ask the same of every request.
const gatewayConfig = `
	[[gateway]]
	name = "things"
	route = [{match = "/", action = "` + action + `", resource = "` + resource + `"}]`

// A probe is the question whose answer is a register's value.
type probe struct {
	register string
	account  string
	resource string // if not the usual one
	key      aws.Credentials
	token    string // if set, used in place of key
	// revocable is set for a register that is the credential itself. For any other,
	// a 401 has no explanation.
	revocable bool
	gateway   bool // it goes to the gateway, and not to /v1/authorize
	joined    bool // it goes to the cache of testdata/joined.go

	mu       sync.Mutex
	request  []byte
	signedAt time.Time
}

// question returns the HTTP request, as it is sent.
func (p *probe) question(ctx context.Context) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.signedAt) < 5*time.Minute {
		return p.request, nil
	}
	q, err := client.Signed(ctx, p.key, action, cmp.Or(p.resource, resource))
	if err != nil {
		return nil, err
	}
	if q.AccountID = p.account; p.token != "" {
		q.Headers = map[string]api.Strings{"Authorization": {"Bearer " + p.token}}
	}
	body, err := json.Marshal(q)
	if err != nil {
		return nil, err
	}
	method, path, header := http.MethodPost, "v1/authorize", http.Header{"Content-Type": {"application/json"}}
	if p.gateway { // Envoy passes the request on as it came, under a prefix.
		method, path, header, body = q.Method, "v1/forward-auth/envoy/things/", http.Header{}, nil
		for name, values := range q.Headers {
			header[name] = values
		}
	}
	if p.joined {
		method, path, body = http.MethodGet, "joined/"+p.register, nil
	}
	request, err := http.NewRequestWithContext(ctx, method, q.URL+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = header
	var text bytes.Buffer
	err = request.Write(&text)
	p.request, p.signedAt = text.Bytes(), time.Now()
	return p.request, err
}

// versionInReason finds the Sid of the statement that decided, quoted within JSON.
var versionInReason = regexp.MustCompile(`Sid \\"v(\d+)`)

func (p *probe) decode(status int, reply []byte) value {
	switch {
	case status == http.StatusServiceUnavailable:
		return unavailable
	case status == http.StatusForbidden, status == http.StatusUnauthorized && p.revocable:
		return refused
	case status != http.StatusOK:
		return garbled
	}
	if match := versionInReason.FindSubmatch(reply); match != nil {
		version, _ := strconv.Atoi(string(match[1]))
		return value(version)
	}
	return allowed
}

// stateSQL reads every register from the tables, past all of the product's code.
const stateSQL = `
	SELECT concat_ws('/', i.account_id, i.name), substring(p.document FROM '"v(\d+)"')::int
	FROM lockstep_iam.inline_policies p JOIN lockstep_iam.identities i ON i.id = p.identity_id
	WHERE p.name = 'version'
	UNION ALL
	SELECT concat_ws('/', p.account_id, p.name), substring(v.document FROM '"v(\d+)"')::int
	FROM lockstep_iam.policies p JOIN lockstep_iam.policy_versions v ON (v.policy_id, v.version) = (p.id, p.default_version)
	WHERE p.account_id <> 'aws'
	UNION ALL
	SELECT concat_ws('/', g.account_id, g.name), 1
	FROM lockstep_iam.memberships m JOIN lockstep_iam.identities g ON g.id = m.group_id WHERE g.name = 'membership'
	UNION ALL
	SELECT concat_ws('/', a.id, 'resource-tag'), 1
	FROM lockstep_iam.accounts a JOIN lockstep_iam.resource_tags t
	ON (t.account_id, t.arn, t.key) = (a.id, '` + resource + `', 'open') WHERE t.value = 'true'
	UNION ALL
	SELECT 'key/' || id, 1 FROM lockstep_iam.access_keys WHERE active
	UNION ALL
	SELECT 'key/' || access_key_id, 1 FROM lockstep_iam.sessions
	UNION ALL
	SELECT 'token/' || id, 1 FROM lockstep_iam.service_accounts WHERE revoked_at IS NULL
	UNION ALL
	SELECT '` + oidcPrefix + `' || value, 0 FROM lockstep_iam.oidc_revocations`

func readState(ctx context.Context, db *pgxpool.Pool) (state, error) {
	var (
		s        = state{}
		register string
		v        value
	)
	rows, _ := db.Query(ctx, stateSQL)
	_, err := pgx.ForEachRow(rows, []any{&register, &v}, func() error {
		s[register] = v
		return nil
	})
	return s, err
}

// audit records what Postgres itself holds for the registers.
func (f *fleet) audit(ctx context.Context, registers []string) error {
	start := f.now()
	s, err := readState(ctx, f.admin)
	if err != nil {
		return err
	}
	call := f.since(start)
	f.add(func(h *history) {
		for _, register := range registers {
			h.reads = append(h.reads, read{call, register, s.of(register), database})
		}
	})
	return nil
}
