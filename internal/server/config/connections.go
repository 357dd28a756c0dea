package config

import (
	"errors"
	"fmt"

	"github.com/lockstep-cache/lockstep/internal/base/setting"
)

// Connections is how outbound credentials are kept fresh.
type Connections struct {
	// Timeout bounds one call to a provider.
	Timeout Seconds `toml:"timeout_seconds"`
	// DefaultLifetime is assumed of a token whose provider states none.
	DefaultLifetime Seconds `toml:"default_lifetime_seconds"`
	// StateLifetime is how long a person has to authorize a connection.
	StateLifetime Seconds `toml:"state_lifetime_seconds"`
	// RefreshFraction is the part of a token's lifetime after which it is refreshed.
	RefreshFraction      float64 `toml:"refresh_fraction"`
	BreakerFailures      int     `toml:"breaker_failures"`
	BreakerCooldown      Seconds `toml:"breaker_cooldown_seconds"`
	HistoryRetentionDays int     `toml:"history_retention_days"`
	// RefusalCooldown is the least time between two refreshes that refusals cause.
	RefusalCooldown Seconds `toml:"refusal_cooldown_seconds"`
}

func defaultConnections() Connections {
	return Connections{
		Timeout: 10, DefaultLifetime: 3600, StateLifetime: 600, RefreshFraction: 0.8,
		BreakerFailures: 5, BreakerCooldown: 60, HistoryRetentionDays: 90, RefusalCooldown: 30,
	}
}

func (c Connections) validate() error {
	errs := []error{
		setting.Positive("connections.timeout_seconds", c.Timeout),
		setting.Positive("connections.default_lifetime_seconds", c.DefaultLifetime),
		setting.Positive("connections.state_lifetime_seconds", c.StateLifetime),
		setting.Positive("connections.breaker_cooldown_seconds", c.BreakerCooldown),
		setting.Positive("connections.refusal_cooldown_seconds", c.RefusalCooldown),
	}
	if ok := c.RefreshFraction > 0 && c.RefreshFraction <= 1; !ok {
		errs = append(errs, fmt.Errorf("connections.refresh_fraction must be more than 0 and at most 1, not %v", c.RefreshFraction))
	}
	if c.BreakerFailures < 1 {
		errs = append(errs, fmt.Errorf("connections.breaker_failures must be at least 1, not %d", c.BreakerFailures))
	}
	if c.HistoryRetentionDays < 1 || c.HistoryRetentionDays > 36500 {
		errs = append(errs, fmt.Errorf("connections.history_retention_days must be from 1 to 36500, not %d", c.HistoryRetentionDays))
	}
	return errors.Join(errs...)
}
