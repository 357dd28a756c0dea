// Package probe checks the promise on a live fleet: it revokes a throwaway key
// that every replica has cached, and asks each of them about it straight away.
package probe

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/lockstep-cache/lockstep/internal/cli/client"
	"github.com/lockstep-cache/lockstep/internal/operation/admin"
	"github.com/lockstep-cache/lockstep/internal/operation/ops"
	"github.com/lockstep-cache/lockstep/internal/transport/api"
)

// askTimeout bounds each question to a replica.
const askTimeout = 5 * time.Second

// Outcome is how a replica did.
type Outcome string

// The outcomes. Only Refused is a pass.
const (
	Refused Outcome = "refused"
	Stale   Outcome = "stale"
	// Unchecked means that the replica was out of reach, or never allowed the key.
	Unchecked Outcome = "unchecked"
)

// Report is the result of a probe.
type Report struct {
	// Revoke is how long the confirmed revocation took.
	Revoke   time.Duration `json:"revoke_ns"`
	Replicas []Result      `json:"replicas"`
	// Faults are as in [admin.Cluster.Faults], such as a path to a witness that does not work.
	Faults []string `json:"faults,omitempty"`
}

// Result is one replica's part of a Report.
type Result struct {
	ID      string  `json:"id"`
	Address string  `json:"address"`
	Outcome Outcome `json:"outcome"`
	// Allow and Refuse are how long the last request before the revocation and
	// the first one after it took.
	Allow  time.Duration `json:"allow_ns"`
	Refuse time.Duration `json:"refuse_ns"`
	Detail string        `json:"detail,omitempty"`
}

// Passed reports whether every replica was checked and refused the key.
func (r Report) Passed() bool {
	for _, result := range r.Replicas {
		if result.Outcome != Refused {
			return false
		}
	}
	return len(r.Replicas) > 0
}

// Run probes the fleet that c is an operator of. The key lives in an account of
// its own, which is deleted afterwards even if ctx has ended.
func Run(ctx context.Context, c client.Client) (report Report, err error) {
	cluster, err := client.Get[admin.Cluster](ctx, c, "/management/cluster")
	if err != nil {
		return report, err
	}
	if cluster.RosterError != "" {
		return report, fmt.Errorf("the replicas cannot be listed: %s", cluster.RosterError)
	}
	for _, r := range cluster.Replicas {
		if r.Address == "" { // A library's node, or a service that embeds the frontend, has no API to ask.
			continue
		}
		report.Replicas = append(report.Replicas, Result{ID: r.ID, Address: r.Address})
		// A replica is slow to check a password for the first time. One call for
		// each, which a balancer spreads, keeps that out of the timing.
		if _, err := client.Get[admin.Cluster](ctx, c, "/management/cluster"); err != nil {
			return report, err
		}
	}
	key, err := client.Call[admin.AdminKey](ctx, c, http.MethodPost, "/management/accounts", admin.NewAccount{Name: "lockstep-probe"})
	if err != nil {
		return report, err
	}
	account := "/management/accounts/" + key.AccountID
	defer func() {
		if _, cleanup := client.Call[ops.None](context.WithoutCancel(ctx), c, http.MethodDelete, account, ops.None{}); cleanup != nil {
			err = errors.Join(err, fmt.Errorf("delete the throwaway account %s: %w", key.AccountID, cleanup))
		}
	}()
	question, err := client.Signed(ctx, aws.Credentials{AccessKeyID: key.AccessKeyID, SecretAccessKey: key.SecretAccessKey}, "probe:Ask", "*")
	if err != nil {
		return report, err
	}
	question.AccountID = key.AccountID

	report.each(func(r *Result) { r.warm(ctx, c, question) })
	start := time.Now()
	_, err = client.Call[ops.None](ctx, c, http.MethodPost, account+"/iam/DeleteAccessKey", struct {
		UserName    string
		AccessKeyID string `json:"AccessKeyId"`
	}{key.UserName, key.AccessKeyID})
	if report.Revoke = time.Since(start); err != nil {
		return report, err
	}
	report.each(func(r *Result) { r.check(ctx, c, question) })
	cluster, err = client.Get[admin.Cluster](ctx, c, "/management/cluster")
	report.Faults = cluster.Faults()
	return report, err
}

// each runs step on all the replicas at once, but for those that have dropped out.
func (r Report) each(step func(*Result)) {
	var steps sync.WaitGroup
	for i := range r.Replicas {
		if result := &r.Replicas[i]; result.Outcome == "" {
			steps.Go(func() { step(result) })
		}
	}
	steps.Wait()
}

// warm asks twice, so that the second answer comes from memory.
func (r *Result) warm(ctx context.Context, c client.Client, question api.AuthorizeRequest) {
	for range 2 {
		status, took := r.ask(ctx, c, question)
		if r.Allow = took; status != http.StatusOK {
			r.Outcome = Unchecked
			return
		}
	}
}

func (r *Result) check(ctx context.Context, c client.Client, question api.AuthorizeRequest) {
	status, took := r.ask(ctx, c, question)
	r.Refuse = took
	switch status {
	case http.StatusUnauthorized:
		r.Outcome, r.Detail = Refused, ""
	case http.StatusServiceUnavailable:
		r.Outcome = Refused // It cannot tell, and so fails closed.
	case http.StatusOK, http.StatusForbidden:
		r.Outcome = Stale
	default:
		r.Outcome = Unchecked
	}
}

// ask notes the replica's reason in r.Detail. The status is zero if there was no answer.
func (r *Result) ask(ctx context.Context, c client.Client, question api.AuthorizeRequest) (status int, took time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	start := time.Now()
	status, reply, err := c.At(r.Address).Authorize(ctx, question)
	if r.Detail = fmt.Sprintf("%d: %s", status, reply.Reason); err != nil {
		status, r.Detail = 0, err.Error()
	}
	return status, time.Since(start)
}
