package config

import (
	"reflect"
	"slices"
)

// reloadable are the keys that a running replica can change, or does not read.
var reloadable = []string{"auth.oidc", "scope", "gateway.route", "gateway.issuers", "gateway.audience", "gateway.cors_origins", "gateway.pass_claims"}

// NeedsRestart names the settings in which next differs from c, and that a reload
// leaves alone. It gives no values, which may be secrets.
func (c Config) NeedsRestart(next Config) []string {
	running, wanted := c.Gateways, next.Gateways
	c.Gateways, next.Gateways = nil, nil
	keys := differences(reflect.ValueOf(c), reflect.ValueOf(next), "")
	for _, g := range running {
		i := slices.IndexFunc(wanted, g.hasNameOf)
		if i < 0 {
			keys = append(keys, "the removal of gateway "+g.Name)
			continue
		}
		for _, key := range differences(reflect.ValueOf(g), reflect.ValueOf(wanted[i]), "gateway.") {
			keys = append(keys, key+" of "+g.Name)
		}
	}
	for _, g := range wanted {
		if !slices.ContainsFunc(running, g.hasNameOf) {
			keys = append(keys, "the new gateway "+g.Name)
		}
	}
	return keys
}

func (g Gateway) hasNameOf(other Gateway) bool { return g.Name == other.Name }

func differences(a, b reflect.Value, prefix string) (keys []string) {
	for field, v := range a.Fields() {
		switch key, other := prefix+field.Tag.Get("toml"), b.FieldByIndex(field.Index); {
		case !field.IsExported() || slices.Contains(reloadable, key):
		case isTable(field.Type):
			keys = append(keys, differences(v, other, key+".")...)
		case !reflect.DeepEqual(v.Interface(), other.Interface()):
			keys = append(keys, key)
		}
	}
	return keys
}
