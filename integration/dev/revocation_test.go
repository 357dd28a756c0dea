//go:build unix

package dev_test

import (
	"encoding/json"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/cache"
	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/testkit/faultlink"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

func ask(t *testing.T, url string, key aws.Credentials) int {
	t.Helper()
	question, err := client.Signed(t.Context(), key, "orders:Get", "arn:aws:orders:::order/7")
	must.OK(t, err)
	status, _, err := client.Client{Endpoint: url}.Authorize(t.Context(), question)
	must.OK(t, err)
	return status
}

// verdict is the first answer other than "cannot tell", which a replica also
// gives when the machine is too busy for its lookup.
func verdict(t *testing.T, url string, key aws.Credentials) (status int) {
	t.Helper()
	must.Eventually(t, url+" can tell", func() bool {
		status = ask(t, url, key)
		return status != http.StatusServiceUnavailable
	})
	return status
}

func (f *fleet) credentialHits(t *testing.T, url string) uint64 {
	t.Helper()
	metrics, err := client.Get[map[string]json.RawMessage](t.Context(), f.operator(url), "/management/auth-cache-metrics")
	must.OK(t, err)
	return must.Decode[cache.Stats](t, string(metrics["credential"])).Hits
}

func TestADeletedKeyIsRefusedEverywhereEvenByAReplicaThatIsCutOff(t *testing.T) {
	program.Long(t)
	term := newTerminal(t)
	term.needAWSCLI(t)
	f := term.start(t, "lockstep dev --replicas 2 --database-url '"+pgtest.Database(t)+"'")
	// One more replica joins with the fleet's variables, and reaches Postgres through a link.
	link := faultlink.New(t, f.DatabaseURL)
	joiner := program.Lockstep{Path: filepath.Join(term.bin, "lockstep"), Env: strings.Split(term.run(t, "env"), "\n")}
	cutOff, _ := joiner.Serve(t, "--database-url", link.URL())

	id, secret, _ := strings.Cut(term.run(t, `
		aws iam create-user --user-name alice >/dev/null
		aws iam put-user-policy --user-name alice --policy-name orders --policy-document \
			'{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "orders:*", "Resource": "*"}]}'
		aws iam create-access-key --user-name alice --query 'AccessKey.[AccessKeyId,SecretAccessKey]' --output text`), "\t")
	key := aws.Credentials{AccessKeyID: id, SecretAccessKey: secret}
	for _, url := range []string{f.Replicas[0].URL, f.Replicas[1].URL, cutOff} {
		must.Eventually(t, url+" allows the key from memory", func() bool {
			before := f.credentialHits(t, url)
			if status := verdict(t, url, key); status != http.StatusOK {
				t.Fatalf("%s answered %d before the revocation", url, status)
			}
			return f.credentialHits(t, url) > before
		})
	}

	link.BlackHole()
	term.run(t, "aws iam delete-access-key --user-name alice --access-key-id "+id)
	if status := ask(t, cutOff, key); status != http.StatusServiceUnavailable {
		t.Errorf("the replica that is cut off answered %d", status)
	}
	for _, r := range f.Replicas {
		if status := verdict(t, r.URL, key); status != http.StatusUnauthorized {
			t.Errorf("%s answered %d", r.URL, status)
		}
	}
	link.Heal()
	if status := verdict(t, cutOff, key); status != http.StatusUnauthorized {
		t.Errorf("the replica came back and answered %d", status)
	}
}
