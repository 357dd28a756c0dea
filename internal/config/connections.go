package config

// Connections is how outbound credentials are kept fresh.
type Connections struct{}

func defaultConnections() Connections { return Connections{} }

func (Connections) validate() error { return nil }
