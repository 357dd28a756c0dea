package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

const policyHelp = `Work with policy documents, which are in the AWS IAM policy language.

Condition operators, whose names are case-sensitive, and their values:

  StringEquals, StringNotEquals    text, without wildcards; also with IgnoreCase
  StringLike, StringNotLike        text with * and ?
  NumericEquals, NumericNotEquals, NumericLessThan[Equals], NumericGreaterThan[Equals]
                                   decimal numbers, compared exactly
  DateEquals, DateNotEquals, DateLessThan[Equals], DateGreaterThan[Equals]
                                   ISO 8601, from 2026-01 to 2026-01-31T12:00:00.5+01:00,
                                   in UTC if it has no zone; a space may replace the T.
                                   A plain number is seconds since 1970
  Bool                             true or false
  BinaryEquals                     base64, in the request too
  IpAddress, NotIpAddress          an IPv4 or IPv6 address or CIDR range;
                                   ::ffff:10.0.0.1 counts as IPv4
  ArnEquals, ArnLike, ArnNotEquals, ArnNotLike
                                   ARNs with wildcards; Equals and Like are the same
  Null                             true passes if the key is missing, false if present

Condition keys ignore letter case. The manual's page on policies lists them, and
"lockstep policy check" warns of one that is never present.`

func (a *app) policyCommands() []*cobra.Command {
	cmd := family("policy", "Check policy documents, in files or in a fleet", &cobra.Command{
		Use:   "check FILE...",
		Short: "Check policy and trust policy files",
		Long: `Check policy and trust policy files, without a server and without IAM's size quotas.
Prints "FILE: ok" or "FILE: cause" for each, and exits 1 if any is bad. The name - reads standard input.
Lines of "FILE: warning: cause" name what can be saved but never matches, and leave the exit code alone.
A document whose first statement has a Principal is checked as a trust policy, and any other as a managed
one. With --json, prints a list of {"file", "ok", "kind", "error", "warnings"}: a good file has the kind
identity or trust, a bad one an error.

A document may be 1 MiB long and nested 16 deep, in UTF-8, or in UTF-16 with a byte-order mark,
and with any line ends. One value can stand for a list of one, and a condition's numbers and booleans
need no quotes. Id and Sid are optional labels. Comments, trailing commas, duplicate keys and unknown
elements are refused.`,
		RunE: func(cmd *cobra.Command, files []string) error {
			if len(files) == 0 {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return a.checkPolicies(files)
		},
	})
	cmd.Long = policyHelp
	cmd.AddCommand(a.asClients([]*cobra.Command{a.policyReviewCommand()})...)
	return []*cobra.Command{cmd}
}

// policyVerdict is what `policy check` found in one file.
type policyVerdict struct {
	File     string   `json:"file"`
	OK       bool     `json:"ok"`
	Kind     string   `json:"kind,omitempty"`
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

func (a *app) checkPolicies(names []string) error {
	var verdicts []policyVerdict
	for _, name := range names {
		for _, file := range expandGlob(name) {
			verdicts = append(verdicts, a.checkPolicy(file))
		}
	}
	err := show(a, verdicts, func(t table) {
		for _, v := range verdicts {
			if v.OK {
				t.row(v.File + ": ok")
			} else {
				t.row(v.File + ": " + v.Error)
			}
			for _, warning := range v.Warnings {
				t.row(v.File + ": warning: " + warning)
			}
		}
	})
	if err == nil && slices.ContainsFunc(verdicts, func(v policyVerdict) bool { return !v.OK }) {
		return errReported
	}
	return err
}

func (a *app) checkPolicy(file string) policyVerdict {
	var (
		doc   []byte
		trust bool
		err   error
	)
	if file == "-" {
		doc, err = textfile.ReadAll(a.Stdin)
	} else {
		doc, err = textfile.Read(file)
	}
	if err == nil {
		trust, err = policy.Check(doc)
	}
	if named, ok := errors.AsType[*os.PathError](err); ok {
		err = named.Err // the line already begins with the name
	}
	reviewer, v := policy.Reviewer{Kind: policy.Managed}, policyVerdict{File: file, OK: true, Kind: "identity"}
	if trust {
		reviewer.Kind, v.Kind = policy.Trust, "trust"
	}
	if err == nil {
		_, err = reviewer.Accept(doc)
	}
	if err != nil {
		return policyVerdict{File: file, Error: err.Error()}
	}
	found, _ := reviewer.Review(doc, policy.Warning) // It has just parsed.
	for _, f := range found {
		v.Warnings = append(v.Warnings, f.Message)
	}
	return v
}

// expandGlob does for a name such as *.json what Windows shells leave to the program.
func expandGlob(name string) []string {
	if _, err := os.Lstat(name); err != nil {
		if files, _ := filepath.Glob(name); len(files) > 0 {
			return files
		}
	}
	return []string{name}
}
