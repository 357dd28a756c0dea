//go:build unix

package dev_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// step is a block of commands in the guide, and the output shown after it.
type step struct{ commands, output string }

func guide(t *testing.T) []step {
	text := must.Read(t, repository+"/docs/getting-started.md")
	var steps []step
	for _, block := range regexp.MustCompile("(?s)```(sh|text)\n(.*?)\n```").FindAllStringSubmatch(text, -1) {
		if block[1] == "sh" {
			steps = append(steps, step{commands: block[2]})
		} else {
			steps[len(steps)-1].output = block[2]
		}
	}
	return steps
}

// The first step runs in the checkout, the second in a terminal of its own, and
// the rest in one shell.
func TestGettingStarted(t *testing.T) {
	program.Long(t)
	program.Need(t, "curl")
	needPostgresBinaries(t)
	term, steps := newTerminal(t), guide(t)
	term.needAWSCLI(t)
	must.OK(t, os.Remove(filepath.Join(term.bin, "lockstep")))
	install := exec.Command("sh", "-c", steps[0].commands)
	install.Dir, install.Env = repository, term.env
	program.Output(t, install)
	if f := term.start(t, steps[1].commands); !strings.Contains(f.process.Log.String(), "Revoked a key") {
		t.Error("dev did not run the probe")
	}
	steps = steps[2:]

	const separator = "-- end of step --"
	var script strings.Builder
	for _, s := range steps {
		script.WriteString(s.commands + "\necho '" + separator + "'\n")
	}
	out, err := term.try(t, script.String())
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for i, got := range strings.Split(out, separator)[:len(steps)] {
		if want := strings.TrimPrefix(steps[i].output, "…"); !strings.HasSuffix(strings.TrimSpace(got), want) {
			t.Errorf("%s\nprinted:\n%s\nThe guide shows:\n%s", steps[i].commands, got, want)
		}
	}
}
