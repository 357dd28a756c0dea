// Package iam tests the IAM and STS APIs on real replicas, through AWS's own
// clients and the lockstep command.
package iam
