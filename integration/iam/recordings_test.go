package iam

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/sharedata"
)

// A recording is the replies that AWS gave in one test, by label.
type recording struct {
	Replies map[string]any `json:"recorded-content"`
}

// Each file of recordings has a namesake in testdata, with a script for each of
// its tests; testdata/README has the notation. A reply that no script matches
// must be put down to a difference, in words that the manual has.
func TestRecordedReplies(t *testing.T) {
	t.Parallel()
	files := sharedata.Files(t, "aws-replies", "*.json")
	f := fleettest.Start(t, fleettest.Options{Replicas: 1})
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".json")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scripts := readScripts(t, filepath.Join("testdata", name+".txt"))
			for path, r := range sharedata.JSON[map[string]recording](t, file) {
				_, full, _ := strings.Cut(path, "::")
				_, test, _ := strings.Cut(full, "::")
				if len(r.Replies) == 0 {
					continue
				}
				t.Run(test, func(t *testing.T) {
					p := newPlayer(newAccount(t, f), r.Replies)
					for _, line := range slices.Concat(scripts[full], scripts[test]) {
						p.play(line)
					}
					if len(p.unheard) > 0 {
						t.Errorf("neither matched nor listed as a difference: %v", slices.Sorted(maps.Keys(p.unheard)))
					}
				})
			}
		})
	}
}

// readScripts returns the steps of each test in a file.
func readScripts(t *testing.T, path string) map[string][]string {
	scripts := map[string][]string{}
	var tests []string
	for line := range strings.Lines(must.Read(t, path)) {
		switch text := strings.TrimSpace(line); {
		case text == "" || text[0] == '#':
		case line[0] == '\t':
			for _, test := range tests {
				scripts[test] = append(scripts[test], text)
			}
		case line[0] == '[':
			test, step := documentScript(t, text)
			scripts[test] = []string{step}
		default:
			tests = strings.Fields(text)
		}
	}
	return scripts
}

// documentScript expands a line such as [invalid-10] "Effect":"x", which gives
// a whole document or the fields in which its statement differs from the usual one.
func documentScript(t *testing.T, line string) (test, step string) {
	line, difference, differs := strings.Cut(line, " != ")
	id, text, _ := strings.Cut(line, " ")
	if text == "" || text[0] == '"' {
		statement := map[string]any{"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "arn:aws:s3:::b"}
		maps.Copy(statement, must.Decode[map[string]any](t, "{"+text+"}"))
		maps.DeleteFunc(statement, func(_ string, v any) bool { return v == nil })
		text = fmt.Sprintf(`{"Version":"2012-10-17","Statement":%s}`, encode(statement))
	}
	test, label := "test_create_policy_valid_document"+id, "response"
	if strings.HasPrefix(id, "[invalid") {
		test, label = "test_create_policy_invalid_document"+id, "error"
	}
	if step = "CreatePolicy PolicyDocument=" + strings.ReplaceAll(text, " ", "␣") + " -> " + label; differs {
		step += " != " + difference
	}
	return test, step
}
