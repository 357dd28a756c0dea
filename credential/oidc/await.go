package oidc

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// A keyMiss is the refusal of a token that fits none of its issuer's keys.
type keyMiss struct {
	error
	issuer *issuer
	claims *Claims   // not verified
	asked  time.Time // when a fetch was asked for on the token's account
}

func (m *keyMiss) Unwrap() error { return m.error }

// AwaitKey is for a caller who would revoke a token that has just been refused, and so
// has to know that it will stay refused. If the token fits no key, AwaitKey waits for
// the fetch that this prompts. It returns ErrUnavailable if the token may still come to
// pass: its key is unknown, or it is not valid yet. After nil, verify the token again.
func (v *Verifier) AwaitKey(ctx context.Context, token string) error {
	found, err := v.signed(ctx, token)
	if miss, ok := errors.AsType[*keyMiss](err); ok {
		if errors.Is(miss.issuer.checkTimes(miss.claims, time.Now()), ErrExpired) {
			return nil
		}
		for !miss.issuer.keys.Load().fetched.After(miss.asked) {
			select {
			case <-time.After(50 * time.Millisecond):
			case <-ctx.Done():
				return fmt.Errorf("%w: the token fits no key, and no fetch has succeeded since", ErrUnavailable)
			}
		}
		found, err = v.signed(ctx, token)
	}
	switch {
	case errors.Is(err, errUnknownKey):
		return fmt.Errorf("%w: the provider does not list the token's key", ErrUnavailable)
	case err == nil && errors.Is(found.issuer.checkTimes(found.claims, time.Now()), errNotYetValid):
		return fmt.Errorf("%w: the token is not valid yet", ErrUnavailable)
	}
	return nil
}
