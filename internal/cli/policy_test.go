package cli_test

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/cli"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestPolicyCheck(t *testing.T) {
	const (
		good  = `{"Statement": {"Effect": "Allow", "Action": "*", "Resource": "*"}}`
		cause = `statement 1: Effect: "Permit" is not "Allow" or "Deny" (line 1, column 26)`
	)
	dir := t.TempDir() + string(filepath.Separator)
	for name, doc := range map[string]string{
		"good.json":    good,
		"good[1].json": strings.Replace(good, `"*"`, `[`+strings.Repeat(`"orders:Get", `, 5000)+`"a:b"]`, 1), // far over any quota
		"utf16.json":   "\xff\xfe" + strings.Join(strings.Split(good+"\r\n", ""), "\x00") + "\x00",
		"trust.json":   strings.Replace(good, `"Resource"`, `"Principal"`, 1),
		"bad.json":     strings.Replace(good, "Allow", "Permit", 1),
		"colons.json":  strings.Replace(good, `"*"`, `"iam::GetUser"`, 1),
		"typo.json":    strings.Replace(good, `"*"`, `"sts:AsumeRole"`, 1),
		"latin1.json":  "caf\xe9",
	} {
		must.Write(t, dir+name, doc)
	}
	check := func(args ...string) (output string, code int) {
		var out strings.Builder
		for i, arg := range args {
			if !strings.HasPrefix(arg, "-") {
				args[i] = dir + arg
			}
		}
		code = cli.Run(t.Context(), append([]string{"policy", "check"}, args...), cli.Process{
			Stdin: strings.NewReader(good), Stdout: &out, Stderr: &out,
			LookupEnv: func(string) (string, bool) { return "", false },
		})
		return strings.ReplaceAll(out.String(), dir, ""), code
	}

	for _, c := range []struct {
		args, want string
		code       int
	}{
		{"good.json utf16.json trust.json good[1].json -", "good.json: ok\nutf16.json: ok\ntrust.json: ok\ngood[1].json: ok\n-: ok\n", 0},
		{"g*.json", "good.json: ok\ngood[1].json: ok\n", 0},
		{"bad.json good.json", "bad.json: " + cause + "\ngood.json: ok\n", 1},
		{"colons.json", `colons.json: statement 1: Action: "iam::GetUser" has more than one colon (line 1, column 45)` + "\n", 1},
		{"typo.json", "typo.json: ok\n" + `typo.json: warning: statement 1: Action: "sts:AsumeRole" is not an action of sts, and matches nothing; ` +
			`did you mean "sts:AssumeRole"? (line 1, column 45)` + "\n", 0},
		{"latin1.json", "latin1.json: line 1: byte 0xE9 is not UTF-8 text; save the file as UTF-8\n", 1},
		{"absent*.json good.json", "absent*.json: no such file or directory\ngood.json: ok\n", 1},
		{"", "lockstep: usage: lockstep policy check FILE... [flags]\n", 1},
	} {
		if got, code := check(strings.Fields(c.args)...); got != c.want || code != c.code {
			t.Errorf("policy check %s exited %d with\n%swant %d with\n%s", c.args, code, got, c.code, c.want)
		}
	}

	output, code := check("--json", "good.json", "trust.json", "bad.json")
	type verdict struct {
		File, Kind, Error string
		OK                bool
	}
	var got [3]verdict
	want := [3]verdict{{File: "good.json", OK: true, Kind: "identity"}, {File: "trust.json", OK: true, Kind: "trust"}, {File: "bad.json", Error: cause}}
	if err := json.Unmarshal([]byte(output), &got); err != nil || got != want || code != 1 {
		t.Errorf("--json exited %d with %s (%v)", code, output, err)
	}
}
