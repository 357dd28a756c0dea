// Package policybench measures the policy evaluator against cedar-go and, with
// the build tag opa, Open Policy Agent, on the same 20 statements.
package policybench
