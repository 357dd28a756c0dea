package config

// Gateway is a route table in front of one service.
type Gateway struct{}

func validateGateways([]Gateway) error { return nil }
