//go:build unix

package compat

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/server/config"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/oauthtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// A sample is a program or a settings file of the manual. Its name is a path, with
// the line of the opening fence for a block of a page: "docs/library.md:90".
type sample struct{ name, language, text string }

// standIns replace what a sample leaves to its reader, and every host that is not
// this machine, with variables of its scaffold.
var standIns = map[string][]string{
	"docs/embedding.md:7": {`import "github.com/lockstep-cache/lockstep"`, ""},
	"docs/library.md:115": {`"http://a:8080"`, "a", `"http://b:8080"`, "b", `"http://c:8080"`, "c"},
	"credential/oidc/example_test.go": {
		`{{URL: "https://id.example.com/"`, "{{URL: yourIssuer", `"127.0.0.1:8080"`, "yourAddress",
	},
	"credential/shared/example_test.go": {
		"// yours", "= yourPool", "// 32 random bytes", "= yourKey //", "// as for credential.New", "= yourMint",
	},
}

// To declare that a sample no longer works, put a comment such as this one after the
// entry of CHANGELOG.md that tells users what to do:
//
//	<!-- breaks e8d8a00:docs/library.md:90 -->
func TestManualOfTheLatestRelease(t *testing.T) {
	t.Parallel()
	latest := releases[len(releases)-1]
	changelog := must.Read(t, checkout+"/CHANGELOG.md")
	all, env := samples(t, latest.source(t)), servers(t)
	for _, s := range all {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			var err error
			if s.language == "toml" {
				err = s.load(t)
			} else {
				err = s.run(t, env)
			}
			declaration := fmt.Sprintf("<!-- breaks %s:%s -->", latest.commit, s.name)
			switch declared := strings.Contains(changelog, declaration); {
			case err != nil && !declared:
				t.Errorf("%v\nIf users gain by this break, give the upgrade step in CHANGELOG.md, and after it: %s", err, declaration)
			case err == nil && declared:
				t.Errorf("it works, yet CHANGELOG.md has %s", declaration)
			}
		})
	}
}

var fencedBlock = regexp.MustCompile("(?ms)^ *```(go|sql|toml)\n(.*?)^ *```")

// samples returns the examples, the settings files and the pages' blocks of a source tree.
func samples(t *testing.T, source string) (all []sample) {
	must.OK(t, fs.WalkDir(os.DirFS(source), ".", func(path string, _ fs.DirEntry, err error) error {
		read := func() string { return must.Read(t, filepath.Join(source, path)) }
		switch {
		case filepath.Base(path) == "example_test.go":
			all = append(all, sample{path, "example", read()})
		case filepath.Ext(path) == ".toml":
			all = append(all, sample{path, "toml", read()})
		case filepath.Ext(path) == ".md":
			page := read()
			for _, at := range fencedBlock.FindAllStringSubmatchIndex(page, -1) {
				line := 1 + strings.Count(page[:at[0]], "\n")
				all = append(all, sample{fmt.Sprint(path, ":", line), page[at[2]:at[3]], page[at[4]:at[5]]})
			}
		}
		return err
	}))
	for _, language := range []string{"example", "go", "sql", "toml"} {
		must.Equal(t, "the manual has some "+language, slices.ContainsFunc(all, func(s sample) bool { return s.language == language }), true)
	}
	return all
}

// servers starts what the samples talk to, and returns the variables that lead there.
func servers(t *testing.T) []string {
	current := program.Build(t, checkout)
	db := install(t, current)
	token := db.serve(t, current).run(t, "service-account create timer --scope sensor").Token
	key := jwttest.NewKey(t, "k", "ES256")
	issuer := jwttest.Start(t, key)
	return append(program.BuildEnv(),
		"LOCKSTEP_DATABASE_URL="+db.url, "LOCKSTEP_MASTER_KEY="+db.masterKey, "LOCKSTEP_AUTH_CACHE_LOAD_TIMEOUT_SECONDS=20", "TOKEN="+token,
		"ISSUER="+issuer.Issuer, "ISSUER_TOKEN="+issuer.Token(key, nil), "FREE_ADDRESS="+program.FreeAddress(t),
		"TOKEN_URL="+oauthtest.Start(t, nil).TokenURL, "CLIENT_ID="+oauthtest.ClientID, "CLIENT_SECRET="+oauthtest.ClientSecret)
}

// load checks a settings file as serve does, before it opens any other file or connection.
func (s sample) load(t *testing.T) error {
	cfg, err := config.Load(must.Write(t, filepath.Join(t.TempDir(), "lockstep.toml"), s.text), func(string) (string, bool) { return "", false })
	if err != nil {
		return err
	}
	return cfg.Validate()
}

// run runs a sample against the checkout, outside its module and with an empty
// database of its own. A scaffold is an Example whose output shows that the sample
// worked. A block goes where its scaffold says SAMPLE. An example needs a scaffold
// only to call the functions that have no output, which go test would not run.
func (s sample) run(t *testing.T, env []string) error {
	const folder = "testdata/manual/"
	dir, text := t.TempDir(), strings.NewReplacer(standIns[s.name]...).Replace(s.text)
	args := []string{"test", "-C", checkout, "-count=1", "-vet=off", "-v"}
	add := func(name, text string) { args = append(args, must.Write(t, filepath.Join(dir, name+"_test.go"), text)) }

	scaffold := folder + strings.NewReplacer("/", "-", ":", "-", "_test.go", "").Replace(s.name) + ".go"
	switch {
	case s.language != "example":
		add("sample", program.Substitute(t, scaffold, must.Read(t, scaffold), "// SAMPLE", text))
		add("common", must.Read(t, folder+"common.go"))
	case strings.Count(text, "\nfunc Example") > strings.Count(text, "// Output:"):
		add("scaffold", must.Read(t, scaffold))
		fallthrough
	default:
		add("sample", text)
	}
	cmd := exec.CommandContext(t.Context(), "go", args...)
	cmd.Env = append(program.Environ(env...), "DATABASE_URL="+pgtest.Database(t))
	out, err := cmd.CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	must.Contain(t, string(out), "--- PASS: Example")
	return nil
}
