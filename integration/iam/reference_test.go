package iam

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
	"github.com/lockstep-cache/lockstep/internal/operation/iam"
	"github.com/lockstep-cache/lockstep/internal/operation/iam/shape"
	"github.com/lockstep-cache/lockstep/internal/testkit/fleettest"
	"github.com/lockstep-cache/lockstep/internal/testkit/jwttest"
	"github.com/lockstep-cache/lockstep/internal/testkit/sharedata"
)

// Where Lockstep departs from AWS's reference. The manual has each of them.
var (
	needsNoPermission = []string{"GetCallerIdentity", "GetSessionToken"}
	// A list is authorized on its PathPrefix, which * covers.
	listsOf = map[string]string{
		"ListUsers": "user", "ListGroups": "group", "ListRoles": "role", "ListPolicies": "policy", "ListInstanceProfiles": "instance-profile",
	}
	neverSet = []string{"iam:roletemplatearn"}
)

// Every call is about something called x, under /team/, that has the tag k and,
// if it can, a boundary. A Deny on just the resource and the condition keys that
// the reference gives must bite, and without it the call must be allowed.
func TestActionsFollowTheReference(t *testing.T) {
	t.Parallel()
	references := map[string]sharedata.Service{"iam": sharedata.Reference(t, "iam"), "sts": sharedata.Reference(t, "sts")}
	signer := jwttest.NewKey(t, "key", "ES256")
	provider := jwttest.Start(t, signer)
	f := fleettest.Start(t, fleettest.Options{Replicas: 1, TOML: fmt.Sprintf("[[auth.oidc]]\nissuer = %q\naudience = [%q]\n", provider.Issuer, jwttest.Audience)})
	p := newProber(newAccount(t, f), provider.Issuer, provider.Token(signer, jwttest.Claims{
		"https://aws.amazon.com/tags":            map[string]any{"principal_tags": map[string][]string{"k": {"v"}}, "transitive_tag_keys": []string{"k"}},
		"https://aws.amazon.com/source_identity": "someone",
	}))
	ops := slices.DeleteFunc(iam.Operations(), func(op iam.Operation) bool { return slices.Contains(needsNoPermission, op.Name) })
	for _, op := range ops {
		ref := references[op.Service]
		action, known := ref.Actions[strings.ToLower(op.Name)]
		if !known {
			t.Errorf("the reference has no %s", op.Name)
			continue
		}
		resource, keys := p.resourceOf(ref, action), keysOf(ref, action)
		if p.denies(op, resource, keys) {
			continue
		}
		t.Errorf("%s departs from the reference; it is authorized on %s: %v", op.Name, resource, p.denies(op, resource, nil))
		for key, set := range keys {
			if !p.denies(op, "*", map[string]bool{key: set}) {
				t.Errorf("%s: %s should be set: %v", op.Name, key, set)
			}
		}
	}
	for _, mutates := range []bool{false, true} { // The last of these take x apart.
		for _, op := range ops {
			if (op.Mutates && op.Service == "iam") == mutates && p.denies(op, "*", map[string]bool{"test:unset": true}) {
				t.Errorf("%s is denied without a Deny", op.Name)
			}
		}
	}
}

// keysOf says of each of a service's own keys whether an action sets it.
func keysOf(ref sharedata.Service, action sharedata.Action) map[string]bool {
	keys, listed := map[string]bool{}, ref.KeysOf(action)
	for key := range ref.ConditionKeys {
		if service, _, _ := strings.Cut(key, ":"); slices.Contains([]string{"aws", "iam", "sts"}, service) && !strings.Contains(key, "contextkey") {
			keys[strings.ReplaceAll(key, "${tagkey}", "k")] = slices.Contains(listed, key) && !slices.Contains(neverSet, key)
		}
	}
	keys["iam:resourcetag/k"] = keys["aws:resourcetag/k"] // on policies and instance profiles too
	return keys
}

type prober struct {
	*account
	service  *iam.Service
	provider string
	values   map[string]string // by rule
}

func newProber(a *account, issuer, token string) prober {
	const common, bound = `"Path": "/team/", "Tags": [{"Key": "k"}]`, `, "PermissionsBoundary": "ARN/policy/team/x"`
	all := document(allow("*", "*"))
	key := a.credentials(a.do(`CreatePolicy {"PolicyName": "x", "PolicyDocument": `+quoted(all)+`, `+common+`}`,
		`CreateRole {"RoleName": "x", "AssumeRolePolicyDocument": `+quoted(document(trusts(a.id, "sts:*")))+`, `+common+bound+`}`,
		`CreateGroup {"GroupName": "x", "Path": "/team/"}`, `CreateInstanceProfile {"InstanceProfileName": "x", `+common+`}`,
		`CreateUser {"UserName": "x", `+common+bound+`}`, `CreateAccessKey {"UserName": "x"}`))
	_, provider, _ := strings.Cut(strings.TrimSuffix(issuer, "/"), "://")
	return prober{a, iam.New(a.fleet.Replicas[0].Runner()), provider, map[string]string{
		"UserName": "x", "GroupName": "x", "RoleName": "x", "PolicyName": "x", "ProfileName": "x", "Path": "/team/", "TagKey": "k",
		"PolicyArn": "ARN/policy/team/x", "RoleArn": "ARN/role/team/x", "IdentityArn": "ARN/user/team/x",
		"AccessKeyId": key.AccessKeyID, "Token": token, "VersionId": "v1", "Status": "Active",
	}}
}

// resourceOf fills in the ARN of an action's resource, or of the last if it takes several.
func (p prober) resourceOf(ref sharedata.Service, action sharedata.Action) string {
	if kind, lists := listsOf[action.Name]; lists {
		return "ARN/" + kind + "/"
	}
	if len(action.ResourceTypes) == 0 {
		return "${*}" // the text *, and no wildcard
	}
	arn := ref.ResourceTypes[action.ResourceTypes[len(action.ResourceTypes)-1].Name].ARN
	kind, name, _ := strings.Cut(strings.NewReplacer("${Partition}", "aws", "${Account}", p.id).Replace(arn), "/")
	if strings.HasSuffix(name, "WithPath}") {
		return kind + "/team/x"
	}
	return kind + "/other"
}

// optional are the parameters that set a key or name the resource.
var optional = []string{"UserName", "Path", "Tags", "PermissionsBoundary", "ExternalId", "SourceIdentity", "TransitiveTagKeys"}

func (p prober) parameter(f shape.Field) *shape.Node {
	n := &shape.Node{Name: f.Name, Type: f.Type, Text: "other"}
	if value, special := p.values[f.Rule]; special {
		n.Text = p.expand(value)
	}
	if f.Item != nil {
		n.Children = []*shape.Node{p.parameter(*f.Item)}
	}
	for _, field := range f.Fields {
		if field.Required || slices.Contains(optional, field.Name) {
			n.Children = append(n.Children, p.parameter(field))
		}
	}
	return n
}

// denies reports whether op is stopped by a Deny on resource that holds if each
// of keys is set, or not, as given.
func (p prober) denies(op iam.Operation, resource string, keys map[string]bool) bool {
	action, absent := op.Service+":"+op.Name, map[string]bool{"test:never": true}
	for key, set := range keys {
		absent[key] = !set
	}
	condition, caller := `"Null": `+encode(absent), iam.Caller{AccountID: p.id}
	if op.Unsigned {
		web := `"Principal": {"Federated": "ARN/oidc-provider/` + p.provider + `"}`
		p.do(`UpdateAssumeRolePolicy {"RoleName": "x", "PolicyDocument": ` + quoted(document(
			trusts(p.id, "sts:*"), statement("Allow", "sts:*", web, nil), statement("Deny", action, web, []string{condition}))) + `}`)
	} else {
		principal := auth.IdentityPrincipal(catalog.Ref{AccountID: p.id, Kind: catalog.User, Name: "tester", Path: "/"})
		principal.Policies = compile(p.t, p.expand(document(allow("*", "*"), deny(action, resource, condition))))
		caller.Caller = auth.Trusted(principal)
	}
	_, err := p.service.Invoke(p.t.Context(), op, caller, p.parameter(shape.Field{Type: shape.Object, Fields: op.Params}))
	return strings.Contains(fmt.Sprint(err), "is not authorized to perform")
}
