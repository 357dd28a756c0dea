package origin

import (
	"net/http"
	"slices"
	"strings"
)

// AddressHeaders are the canonical names of the headers, other than X-Forwarded-For, in
// which proxies and CDNs name a client. A service's libraries often prefer them to
// X-Forwarded-For, so a client's own must not reach the service.
var AddressHeaders = [...]string{
	"Forwarded", "X-Real-Ip", "X-Client-Ip", "Client-Ip", "True-Client-Ip", "Cf-Connecting-Ip", "X-Cluster-Client-Ip", "X-Envoy-External-Address",
}

// IsForwarding reports whether a header, named canonically, shows that a proxy sent the request.
func IsForwarding(name string) bool {
	return name == "Via" || strings.HasPrefix(name, "X-Forwarded-") || slices.Contains(AddressHeaders[:], name)
}

// Forwarded reports whether r says that it came through a proxy.
func Forwarded(r *http.Request) bool {
	for name := range r.Header {
		if IsForwarding(name) {
			return true
		}
	}
	return false
}
