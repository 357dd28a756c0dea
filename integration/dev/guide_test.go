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
	text := strings.NewReplacer("127.0.0.1:9000", program.FreeAddress(t), "127.0.0.1:7001", program.FreeAddress(t)).
		Replace(must.Read(t, repository+"/docs/getting-started.md"))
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

// check compares what the step printed with the guide, in which "…" stands for any text.
func (s step) check(t *testing.T, printed string) {
	t.Helper()
	printed = regexp.MustCompile(`(?m) +$`).ReplaceAllString(strings.TrimSpace(printed), "")
	if s.output != "" && !regexp.MustCompile(`(?s)^`+strings.ReplaceAll(regexp.QuoteMeta(s.output), "…", ".*")+`$`).MatchString(printed) {
		t.Errorf("%s\nprinted:\n%s\nThe guide shows:\n%s", s.commands, printed, s.output)
	}
}

// The first step runs in the checkout, the next two in a terminal of their own, and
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
	out, err := term.try(t, steps[1].commands)
	must.OK(t, err)
	steps[1].check(t, out)
	if f := term.start(t, steps[2].commands); !strings.Contains(f.process.Log.String(), "Revoked a key") {
		t.Error("dev did not run the probe")
	}
	steps = steps[3:]

	const separator = "-- end of step --"
	var script strings.Builder
	script.WriteString("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n") // for the service, if a step fails
	for _, s := range steps {
		script.WriteString(s.commands + "\necho '" + separator + "'\n")
	}
	out, err = term.try(t, script.String())
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for i, got := range strings.Split(out, separator)[:len(steps)] {
		steps[i].check(t, got)
	}
}
