package policy_test

import (
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/decision/dynamodb"
	"github.com/lockstep-cache/lockstep/internal/decision/policy"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/sharedata"
)

func TestReview(t *testing.T) {
	const refused, warning = policy.Refused, policy.Warning
	const account, unversioned = "123456789012", `{"Statement": {"Effect": "Deny", "Action": "a:B", "Resource": "arn:aws:a:::${aws:username}"}}`
	denying := func(elements string, args ...any) string {
		return `{"Version": "2012-10-17", "Statement": {"Effect": "Deny", ` + fmt.Sprintf(elements, args...) + `}}`
	}
	action := func(name string) string { return denying(`"Action": %q, "Resource": "*"`, name) }
	resource := func(arn string) string {
		return denying(`"Action": "*", "NotResource": %q`, strings.ReplaceAll(arn, "#", account))
	}
	key := func(name string) string {
		return denying(`"Action": "*", "Resource": "*", "Condition": {"StringEquals": {%q: "x"}}`, name)
	}
	trust := func(principal, action string) string {
		return fmt.Sprintf(`{"Statement": {"Effect": "Allow", "Principal": %s, "Action": %q}}`, principal, action)
	}
	for _, c := range []struct {
		kind  policy.Kind
		doc   string
		level policy.Level
		says  string
	}{
		{0, action("iam::GetUser"), refused, `statement 1: Action: "iam::GetUser" has more than one colon (line 1, column 69)`},
		{0, action("DynamoDB:Get:Item"), refused, "colon"},
		{0, action(" sts:AssumeRole"), refused, "white space"},
		{0, action("iam: GetUser"), warning, `did you mean "iam:GetUser"`},
		{0, action("iam:Fetch*"), warning, "matches nothing"},
		{0, action("dynamodb:TransactWriteItems"), warning, "not an action of dynamodb"},
		{0, action("dynamo:GetItem"), warning, `did you mean "dynamodb:GetItem"`},
		{doc: action("IAM:getuser")}, {doc: action("iam:*User?")}, {doc: action("orders::Get:It")}, {doc: action("*:Get*")},

		{0, resource("arn:aws:iam:us-east-1:#:user/boss"), refused, "has a region"},
		{0, resource("arn:aws:iam:#:user/boss"), refused, "has a region"},
		{0, resource("arn:aws:iam::#:users/boss"), refused, `did you mean "user/"`},
		{0, resource("arn:aws:iam::*:User/*"), refused, "no type"},
		{0, resource("arn:aws:iam::#:user"), refused, "no type"},
		{0, resource("arn:aws:iam:::#:user/boss"), refused, "no type"},
		{0, resource("arn:aws:iam::user/*"), refused, "where an account's id belongs"},
		{0, resource("arn:aws:dynamodb:us-east-1:ACCOUNT:table/t"), refused, "where an account's id belongs"},
		{0, resource("arn:asw:sts::#:federated-user/a"), refused, "partition"},
		{0, resource("arn:dynamodb:us-east-1:#:table/t"), refused, "no partition"},
		{0, resource("arn:aws::iam::#:user/boss"), refused, "colon too many"},
		{0, resource("arn:aws:IAM::#:user/boss"), refused, "spell"},
		{0, resource("arn:aws:iam:::user/boss"), warning, "12 digits"},
		{0, resource("arn:aws:sts::#:role/r"), warning, "no type"},
		{0, resource("arn:aws:dynamodb:*:#:tables/t"), warning, `did you mean "table/"`},
		{0, resource("arn:aws:dynamodb::#:table/t"), warning, "has a region"},
		{doc: resource("arn:aws:iam")}, {doc: resource("arn:aws:iam:*:user/boss")}, {doc: resource("arn:*:iam:*:*:u*")},
		{doc: resource("arn:aws:iam::aws:policy/*")}, {doc: resource("arn:aws:iam::${aws:PrincipalAccount}:user/${aws:username}")},
		{doc: resource("arn:aws:dynamodb:eu-*:#:*")}, {doc: resource("arn:mine:orders:here:anyone:things/7")},

		{policy.Managed, unversioned, refused, `plain text without "Version"`},
		{policy.Inline, unversioned, refused, `plain text without "Version"`},
		{policy.Inline, strings.Replace(unversioned, "Deny", "Allow", 1), warning, `plain text without "Version"`},
		{kind: policy.Managed, doc: strings.Replace(unversioned, "${aws:username}", "$x", 1)},

		{0, key("aws::SourceIp"), refused, "colon"},
		{0, key("ci.test:8443:ref"), refused, "only sub, repository_id become keys"},
		{0, resource("arn:aws:a:::${ci.test:8443:ref}"), refused, "condition_claims"},
		{0, key("aws:SourceIps"), refused, `did you mean "aws:SourceIp"`},
		{0, key("aws:PrincipalTags/team"), refused, `did you mean "aws:PrincipalTag/"`},
		{0, key("aws:PrincipalOrgID"), refused, "no organizations"},
		{0, strings.Replace(key("aws:PrincipalOrgID"), "Equals", "NotEquals", 1), warning, "no organizations"},
		{0, strings.Replace(key("aws:SourceIps"), "Deny", "Allow", 1), warning, "did you mean"},
		{0, strings.NewReplacer("Deny", "Allow", "Equals", "NotEquals").Replace(key("aws:SourceIps")), refused, "did you mean"},
		{0, key("lockstep:email"), refused, "lockstep:subject, lockstep:permissions"},
		{0, key("Lockstep:Permission"), refused, `did you mean "lockstep:permissions"`},
		{0, key("lockstp:subject"), refused, `did you mean "lockstep:subject"`},
		{0, resource("arn:aws:a:::${lockstep:metadata.tenant}"), refused, `did you mean "lockstep:metadata/"`},
		{doc: key("lockstep:Subject")}, {doc: key("lockstep:metadata/tenant")},
		{0, resource("arn:aws:a:::*" + strings.Repeat("a?", 129) + "b*"), refused, "slow"},
		{0, key("aws:SourceVpce"), warning, "unless your service supplies it"},
		{0, key("SAML:aud"), warning, "no SAML"},
		{doc: key("aws:ViaAWSService")}, {doc: key("CI.test:8443:repository_id")}, {doc: key("aws:RequestedRegion")},
		{doc: key("aws:ResourceTag/aws:cloudformation:stack")}, {doc: key("orders::total")}, {doc: key("ci.test:8443:sub")}, {doc: key("other.test:ref")},

		{policy.Trust, trust(`"*"`, "s3:GetObject"), refused, "a trust policy takes no other"},
		{policy.Trust, trust(`"*"`, "sts:AsumeRole"), refused, `did you mean "sts:AssumeRole"`},
		{kind: policy.Trust, doc: trust(`{"AWS": ["`+account+`", "arn:aws:iam::999999999999:user/bob"]}`, "sts:TagSession")},
	} {
		r := policy.Reviewer{Kind: c.kind, Providers: policy.Providers{"ci.test": {"sub"}, "ci.test:8443": {"sub", "repository_id"}}}
		found, err := r.Review([]byte(c.doc), refused, warning)
		if err != nil || c.level == "" && len(found) > 0 ||
			c.level != "" && (len(found) != 1 || found[0].Level != c.level || !strings.Contains(found[0].Message, c.says)) {
			t.Errorf("%s\ngot %v, %v; want %s %s", c.doc, found, err, c.level, c.says)
		}
		if _, err := r.Accept([]byte(c.doc)); (err != nil) != (c.level == refused) {
			t.Errorf("%s\nsaving it: %v", c.doc, err)
		}
	}
}

// checkReview holds Review and Accept to the parser and to each other.
func checkReview(t *testing.T, doc []byte) {
	for kind, parse := range map[policy.Kind]func([]byte) (*policy.Policy, error){
		policy.Inline: policy.Parse, policy.Managed: policy.Parse, policy.Trust: policy.ParseTrust,
	} {
		r := policy.Reviewer{Kind: kind, Providers: policy.Providers{"idp": {"sub"}}}
		found, err := r.Review(doc, policy.Refused, policy.Warning)
		if _, parsed := parse(doc); (err == nil) != (parsed == nil) {
			t.Errorf("Review says %v, and the parser %v", err, parsed)
		}
		refused := err != nil
		for _, f := range found {
			if refused = refused || f.Level == policy.Refused; strings.ContainsAny(f.Message, "\r\n") {
				t.Errorf("the finding is not one line: %q", f.Message)
			}
		}
		if _, err := r.Accept(doc); (err != nil) != refused {
			t.Errorf("Accept says %v of %v", err, found)
		}
	}
}

func TestWarningsDoNotCrowdOutARefusal(t *testing.T) {
	doc := `{"Statement": {"Effect": "Deny", "Resource": "*", "Action": [` + strings.Repeat(`"iam:No", `, 60) + `"iam::No"]}}`
	found, err := policy.Reviewer{}.Review([]byte(doc), policy.Refused, policy.Warning)
	must.OK(t, err)
	must.Equal(t, "findings", len(found), 51)
	must.Equal(t, "the last", found[50].Level, policy.Refused)
}

func TestManagedPoliciesCanBeSaved(t *testing.T) {
	files := sharedata.Files(t, "policies/aws-managed", "*.json")
	for _, file := range files {
		found, err := policy.Reviewer{Kind: policy.Managed}.Review([]byte(must.Read(t, file)), policy.Refused, policy.Warning)
		must.OK(t, err)
		for _, f := range found {
			if f.Level == policy.Refused || !strings.Contains(f.Message, "is never present here") || strings.Contains(f.Message, "not one of AWS's") {
				t.Errorf("%s: %v", filepath.Base(file), f)
			}
		}
	}
}

func TestNamesAreThoseOfTheReference(t *testing.T) {
	for service, known := range policy.KnownActions {
		ref := sharedata.Reference(t, service)
		var names []string
		for action := range maps.Values(ref.Actions) {
			names = append(names, action.Name)
		}
		if slices.Sort(names); !slices.Equal(known, names) {
			t.Errorf("the actions of %s are %v", service, names)
		}
		for key := range ref.ConditionKeys {
			// The rest are identity providers' claims, which the settings name.
			if prefix, _, _ := strings.Cut(key, ":"); !strings.Contains(prefix, ".") {
				if _, found := policy.FindKey(key); !found {
					t.Errorf("%s is neither set nor absent for a reason", key)
				}
			}
		}
		for resourceType := range maps.Values(ref.ResourceTypes) {
			arn := strings.NewReplacer("${Partition}", "aws", "${Account}", "123456789012", "${Region}", "us-east-1", "${", "", "}", "").Replace(resourceType.ARN)
			doc := `{"Statement": {"Effect": "Deny", "Action": "*", "Resource": "` + arn + `"}}`
			if found, err := (policy.Reviewer{}).Review([]byte(doc), policy.Refused, policy.Warning); err != nil || len(found) > 0 {
				t.Errorf("%s: %v, %v", arn, found, err)
			}
		}
	}
}

func TestTheManualListsEveryKey(t *testing.T) {
	_, text, _ := strings.Cut(must.Read(t, "../../../docs/policies.md"), "\n| Set | To |")
	text, _, _ = strings.Cut(text, "\n## ")
	type entry struct {
		name          *regexp.Regexp
		set, reserved bool
		reason        string
		used          bool
	}
	var entries []*entry
	set := true
	for row := range strings.Lines(text) {
		cells := strings.Split(row, "|")
		if set = set && !strings.HasPrefix(row, "| Never set"); len(cells) < 3 {
			continue
		}
		for _, m := range regexp.MustCompile("`([^`]+)`(\\\\\\*)?").FindAllStringSubmatch(cells[1], -1) {
			name := regexp.MustCompile("^" + strings.ReplaceAll(m[1], "…", ".*") + "$")
			entries = append(entries, &entry{name: name, set: set, reserved: m[2] != "", reason: strings.TrimSpace(cells[2])})
		}
	}
	for _, name := range policy.KeyNames {
		k, _ := policy.FindKey(strings.ToLower(name))
		i := slices.IndexFunc(entries, func(e *entry) bool { return e.name.MatchString(name) })
		if i < 0 {
			t.Errorf("the manual lacks %s", name)
			continue
		}
		e := entries[i]
		if e.used = true; e.set != (k.Absent == "") || e.reserved != policy.DescribesPrincipal(strings.ToLower(name)) || !e.set && !strings.EqualFold(e.reason, k.Absent) {
			t.Errorf("the manual has %+v for %+v", *e, k)
		}
		if strings.HasPrefix(name, "dynamodb:") && e.set != slices.Contains(dynamodb.ConditionKeys, strings.ToLower(name)) {
			t.Errorf("the gateway disagrees about %s", name)
		}
	}
	for _, e := range entries {
		if !e.used {
			t.Errorf("the manual's %s is no key", e.name)
		}
	}
}
