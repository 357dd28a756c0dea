package bearer

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/catalog"
	"github.com/lockstep-cache/lockstep/internal/decision/auth"
)

// The built-in scopes, besides auth.ScopeAdmin and auth.ScopeReadOnly.
const (
	ScopeUser      = "user"
	ScopeSensor    = "sensor"
	ScopeExecution = "action_execution"
	ScopeWebhook   = "webhook"
	ScopeExecutor  = "executor"
)

// The actions on which the execution routes ask the evaluator, for a scope that names the first.
const (
	ActionIssueExecutionToken = "lockstep:IssueExecutionToken"
	ActionEndExecution        = "lockstep:EndExecution"
)

// ActionIntrospectToken is allowed only by a scope that names it. A wildcard does
// not: one that was written before the action existed did not mean it.
const ActionIntrospectToken = "lockstep:IntrospectToken"

// Names reports whether a scope's policy spells an action out. Whether it allows the action is for the evaluator to say.
func Names(policy, action string) bool {
	return strings.Contains(strings.ToLower(policy), `"`+strings.ToLower(action)+`"`)
}

// ExecutionARN, with an execution's id after it, is the resource of those actions.
const ExecutionARN = "arn:aws:executions:::execution/"

// Lifetimes are in seconds.
const (
	hour = 60 * 60
	day  = 24 * hour
)

const (
	triggerARN = "arn:aws:events:::trigger/"
	// eachTrigger stands for one resource for each trigger type. A policy
	// variable holds a single value, so policyFor writes them out.
	eachTrigger = `["` + triggerARN + `${` + auth.MetadataKeyPrefix + keyTriggerTypes + `}"]`
)

func statements(list string) json.RawMessage {
	return json.RawMessage(`{"Version": "2012-10-17", "Statement": [` + list + `]}`)
}

// BuiltInScopes must not be changed.
var BuiltInScopes = []catalog.TokenScope{{
	Name: auth.ScopeAdmin, Description: "Everything, as an operator, except issuing admin tokens and changing passwords",
	DefaultTTLSeconds: 30 * day, MaxTTLSeconds: 30 * day, BuiltIn: true,
	Policy: statements(`{"Effect": "Allow", "Action": "*", "Resource": "*"}`),
}, {
	Name: ScopeUser, Description: "What the IAM user in metadata.user_name may",
	DefaultTTLSeconds: 7 * day, MaxTTLSeconds: 30 * day, Refreshes: true, BuiltIn: true,
}, {
	Name: ScopeSensor, Description: "Read rules and triggers, and create events of metadata.trigger_types",
	DefaultTTLSeconds: 90 * day, MaxTTLSeconds: 90 * day, Refreshes: true, BuiltIn: true,
	Policy: statements(`
		{"Sid": "ReadRulesAndTriggers", "Effect": "Allow", "Resource": "*", "Action": [
			"rules:Get*", "rules:List*", "rules:Describe*", "rules:Read*",
			"triggers:Get*", "triggers:List*", "triggers:Describe*", "triggers:Read*"]},
		{"Sid": "CreateOwnEvents", "Effect": "Allow", "Action": "events:Create", "Resource": ` + eachTrigger + `}`),
}, {
	Name: ScopeExecution, Description: "Read keys, and update the execution metadata.execution_id",
	DefaultTTLSeconds: hour, MaxTTLSeconds: hour, BuiltIn: true,
	Policy: statements(`
		{"Sid": "ReadKeys", "Effect": "Allow", "Action": ["keys:Get*", "keys:List*", "keys:Describe*", "keys:Read*"], "Resource": "*"},
		{"Sid": "UpdateOwnExecution", "Effect": "Allow", "Action": "executions:Update",
			"Resource": "` + ExecutionARN + `${` + auth.MetadataKeyPrefix + KeyExecutionID + `}"}`),
}, {
	Name: ScopeWebhook, Description: "Create events and trigger actions, at metadata.allowed_paths",
	DefaultTTLSeconds: 90 * day, MaxTTLSeconds: 365 * day, BuiltIn: true,
	Policy: statements(`{"Effect": "Allow", "Action": ["events:Create", "actions:Trigger"], "Resource": "*"}`),
}, {
	Name: auth.ScopeReadOnly, Description: "Get, List and Describe, but no secrets",
	DefaultTTLSeconds: 90 * day, MaxTTLSeconds: 90 * day, BuiltIn: true,
	Policy: statements(`
		{"Sid": "Read", "Effect": "Allow", "Action": ["*:Get*", "*:List*", "*:Describe*"], "Resource": "*"},
		{"Sid": "NoSecrets", "Effect": "Deny", "Resource": "*", "Action": [
			"keys:*", "secrets:*", "secretsmanager:*", "ssm:GetParameter*",
			"*:*Secret*", "*:*Password*", "*:Get*Token*", "*:Get*Credentials*"]}`),
}, {
	Name: ScopeExecutor, Description: "Issue tokens of scope action_execution, and end its own executions",
	DefaultTTLSeconds: 90 * day, MaxTTLSeconds: 90 * day, Refreshes: true, BuiltIn: true,
	Policy: statements(`{"Effect": "Allow", "Action": ["` + ActionIssueExecutionToken + `", "` + ActionEndExecution + `"], "Resource": "*"}`),
}}

var literal = strings.NewReplacer("*", "${*}", "?", "${?}", "$", "${$}")

// policyFor returns the scope's policy for a token with that metadata.
func policyFor(scope catalog.TokenScope, m *Metadata) []byte {
	var resources []string
	for _, triggerType := range m.list(keyTriggerTypes) {
		resources = append(resources, triggerARN+literal.Replace(triggerType))
	}
	if scope.Name != ScopeSensor || resources == nil {
		return scope.Policy
	}
	list, _ := json.Marshal(resources) // Strings always encode.
	return bytes.Replace(scope.Policy, []byte(eachTrigger), list, 1)
}

// BuiltIn returns the built-in scope of that name.
func BuiltIn(name string) (catalog.TokenScope, bool) {
	i := slices.IndexFunc(BuiltInScopes, func(s catalog.TokenScope) bool { return s.Name == name })
	if i < 0 {
		return catalog.TokenScope{}, false
	}
	return BuiltInScopes[i], true
}
