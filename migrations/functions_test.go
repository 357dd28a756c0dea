package migrations

import (
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestEachFunctionIsDefinedOnce(t *testing.T) {
	definition := regexp.MustCompile(`(?m)^CREATE (?:OR REPLACE )?(?:FUNCTION|PROCEDURE) ([\w.]+)`)
	names, err := fs.Glob(files, "*/*.sql")
	must.OK(t, err)
	definedIn := map[string]string{}
	for _, name := range names {
		sql, err := fs.ReadFile(files, name)
		must.OK(t, err)
		file, isFunctionFile := strings.CutPrefix(strings.TrimSuffix(name, ".sql"), "functions/")
		if isFunctionFile && !slices.Contains(slices.Concat(coherence.functions, frontend.functions), file) {
			t.Errorf("no schema applies %s", name)
		}
		for _, match := range definition.FindAllStringSubmatch(string(sql), -1) {
			function := match[1]
			if other, twice := definedIn[function]; twice && other != name {
				t.Errorf("%s is defined in %s and in %s", function, other, name)
			}
			// A step may have helpers that it drops again. oidc_digest generates stored columns, and so is part of their table.
			_, dropped, _ := strings.Cut(string(sql), "\nDROP FUNCTION")
			if !isFunctionFile && !strings.Contains(dropped, function) && function != "lockstep_iam.oidc_digest" {
				t.Errorf("%s is defined in the numbered step %s", function, name)
			}
			definedIn[function] = name
		}
	}
	must.Equal(t, "the file of lockstep.invalidate", definedIn["lockstep.invalidate"], "functions/log.sql")
}
