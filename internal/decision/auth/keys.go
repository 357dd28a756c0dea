package auth

import (
	"strconv"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/decision/policy"
)

// GlobalRegion is the region of AWS's endpoints that have none.
const GlobalRegion = "us-east-1"

var isFalse = []string{"false"}

// Lookup returns the global condition keys that come from a request itself.
func (r Request) Lookup(key string) []string {
	var v string
	switch key {
	case "aws:viaawsservice", "aws:viaawsmcpservice", "aws:principalisawsservice":
		return isFalse
	case "aws:useragent":
		return r.header("User-Agent")
	case "aws:referer":
		return r.header("Referer")
	case "aws:currenttime":
		v = formatTime(time.Now())
	case "aws:epochtime":
		v = strconv.FormatInt(time.Now().Unix(), 10)
	case "aws:securetransport":
		v = strconv.FormatBool(r.Secure)
	case "aws:requestedregion":
		v = r.Region
	case "aws:sourceip":
		if r.SourceDoubt != "" {
			return policy.InDoubt
		}
		if r.SourceIP.IsValid() {
			v = r.SourceIP.String()
		}
	}
	if v == "" {
		return nil
	}
	return []string{v}
}

func (r *Request) addressInDoubt() string {
	return "the client's address is in doubt, because " + r.SourceDoubt
}

// region returns aws:RequestedRegion: the resource's region, or else the service's.
// A caller can sign for any region, so a signature never chooses one.
func (in *inputs) region() []string {
	if parts := strings.SplitN(in.query.Resource, ":", 5); len(parts) == 5 && parts[0] == "arn" && parts[3] != "" && parts[3] != "*" {
		return parts[3:4]
	}
	if region := in.caller.request.Region; region != "" {
		return []string{region}
	}
	in.doubt = "the region is in doubt, because the resource names none and the service has not set its region"
	return policy.InDoubt
}

func (r Request) header(name string) []string {
	if r.HTTP == nil {
		return nil
	}
	return r.HTTP.Header[name]
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }
