package config

// OIDC is an issuer whose tokens are accepted.
type OIDC struct{}

func validateOIDC([]OIDC) error { return nil }
