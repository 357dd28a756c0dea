package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/base/password"
	"github.com/lockstep-cache/lockstep/internal/base/seal"
	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

func TestAMistypedVariableGetsTheNearestName(t *testing.T) {
	for name, want := range map[string]string{
		"LOCKSTEP_TLS_CERT":             "LOCKSTEP_TLS_CERT_FILE?",
		"LOCKSTEP_TLS_KEY":              "LOCKSTEP_TLS_KEY_FILE?",
		"LOCKSTEP_TLS_CERT_PATH":        "LOCKSTEP_TLS_CERT_FILE?",
		"LOCKSTEP_SPARE_MASTER_KEY":     "LOCKSTEP_SPARE_MASTER_KEYS?",
		"LOCKSTEP_MASTERKEY_FILE":       "LOCKSTEP_MASTER_KEY_FILE?",
		"LOCKSTEP_WITNESSES":            "LOCKSTEP_AUTH_CACHE_FANOUT_WITNESSES?",
		"LOCKSTEP_LEASE_SECONDS":        "LOCKSTEP_AUTH_CACHE_FANOUT_LEASE_SECONDS?",
		"LOCKSTEP_CONFIG_FILE":          "LOCKSTEP_CONFIG?",
		"LOCKSTEP_PASSWORD":             "LOCKSTEP_ADMIN_PASSWORD?",
		"lockstep_listen":               "LOCKSTEP_LISTEN?",
		"\ufeffLOCKSTEP_MASTER_KEY":     "LOCKSTEP_MASTER_KEY?",
		"LOCKSTEP_AUTH_OIDC_ISSUER":     "only in the configuration file",
		"LOCKSTEP_GATEWAY_LISTEN":       "only in the configuration file",
		"LOCKSTEP_WHOLLY_SOMETHING_NEW": "is ignored",
	} {
		if got := EnvWarnings([]string{name + "=hunter2"}); len(got) != 1 || !strings.HasSuffix(got[0], want) || strings.Contains(got[0], "hunter2") {
			t.Errorf("%s: got %q, want %s", name, got, want)
		}
	}
}

func TestKnownVariablesGetNoWarning(t *testing.T) {
	environ := strings.Fields(`PATH=/bin LOCKSTEP_CONFIG=a LOCKSTEP_TLS_CERT_FILE=a LOCKSTEP_MASTER_KEY_FILE=a LOCKSTEP_TOKEN_FILE=a
		LOCKSTEP_ADMIN_PASSWORD=a LOCKSTEP_ACCOUNT_ID=a LOCKSTEP_AUTH_CACHE_MAX_ENTRIES=1
		LOCKSTEP_PORT=tcp://192.0.2.1:8080 LOCKSTEP_PORT_8080_TCP=a LOCKSTEP_PORT_8080_TCP_ADDR=a LOCKSTEP_SERVICE_HOST=a LOCKSTEP_SERVICE_PORT_HTTP=a
		LOCKSTEP_DB_PORT=tcp://192.0.2.2:5432 LOCKSTEP_DB_PORT_5432_TCP_PROTO=tcp LOCKSTEP_DB_SERVICE_HOST=a LOCKSTEP_DB_SERVICE_PORT=5432`)
	must.Equal(t, "the warnings", strings.Join(EnvWarnings(environ), "\n"), "")
}

func TestSecretFilesAsPeopleSaveThem(t *testing.T) {
	const url = "postgres://u:p@127.0.0.1/db"
	made := password.Generate()
	for _, form := range []string{"%s", "%s \n", "%s\n\n", "\n%s\n", " %s\t\r\n \r\n", "\ufeff%s\r\n"} {
		for name, want := range map[string]string{"LOCKSTEP_DATABASE_URL": url, "LOCKSTEP_TOKEN": "a.b.c", passwordVariable: made} {
			got, err := Env(name, environment{name + "_FILE": write(t, fmt.Sprintf(form, want))}.lookup)
			if err != nil || got != want {
				t.Errorf("%s saved as %q: got %q, %v", name, form, got, err)
			}
		}
	}
	c, err := load(t, "", environment{"LOCKSTEP_DATABASE_URL": url + "\r", "LOCKSTEP_AUTH_CACHE_TTL_SECONDS": "90 "})
	must.OK(t, err)
	must.Equal(t, "a variable from a file with CRLF", c.DatabaseURL, url)

	path := write(t, "a chosen password \n\n")
	got, err := Env(passwordVariable, environment{passwordVariable + "_FILE": path}.lookup)
	must.OK(t, err)
	must.Equal(t, "a chosen password", got, "a chosen password ")
	must.Contain(t, fmt.Sprint(EnvWarnings([]string{passwordVariable + "_FILE=" + path})), "ends with white space")
}

func TestAMistakeInASecretIsNamedAndNotQuoted(t *testing.T) {
	key := seal.GenerateKey()
	for _, tc := range []struct{ name, value, want string }{
		{"MASTER_KEY_FILE", write(t, " \n"), "which is empty"},
		{"MASTER_KEY_FILE", "", "LOCKSTEP_MASTER_KEY_FILE is set, but empty"},
		{"MASTER_KEY_FILE", key, "the value itself belongs in LOCKSTEP_MASTER_KEY"},
		{"DATABASE_URL_FILE", "postgres://u:" + key[:20] + "@127.0.0.1/db", "the value itself belongs in LOCKSTEP_DATABASE_URL"},
		{"MASTER_KEY_FILE", write(t, key+"\n"+key+"\n"), "more than the key"},
		{"MASTER_KEY_FILE", write(t, "LOCKSTEP_MASTER_KEY="+key), "more than the key"},
		{"MASTER_KEY", `"` + key + `"`, "quotation marks"},
	} {
		c, err := load(t, "", environment{"LOCKSTEP_" + tc.name: tc.value})
		if err == nil {
			_, err = c.Keyring()
		}
		if err == nil || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), key[:20]) {
			t.Errorf("%s: got %v, want %s", tc.name, err, tc.want)
		}
	}
	c, err := load(t, "", environment{"LOCKSTEP_DATABASE_URL_FILE": write(t, ""), "LOCKSTEP_SPARE_MASTER_KEYS_FILE": write(t, "")})
	must.OK(t, err)
	must.Contain(t, fmt.Sprint(c.RequireDatabase()), "LOCKSTEP_DATABASE_URL_FILE names", "which is empty")
}

func TestAPodsAddressNeedsNoBrackets(t *testing.T) {
	for given, want := range map[string]string{
		"http://fd00:10:244::5:8080":       "http://[fd00:10:244::5]:8080",
		"http://2001:db8:1:2:3:4:5:6:9000": "http://[2001:db8:1:2:3:4:5:6]:9000",
		"https://[fd00::5]:8443/":          "https://[fd00::5]:8443/",
		"http://[192.0.2.1]:8080":          "http://192.0.2.1:8080",
		"http://lockstep-0:8080":           "http://lockstep-0:8080",
	} {
		c, err := load(t, "", environment{"LOCKSTEP_ADVERTISE_URL": given, "LOCKSTEP_LISTEN": "fd00::5:8080"})
		if err != nil || c.AdvertiseURL != want || c.Listen != "[fd00::5]:8080" {
			t.Errorf("%s: got %s and %s, %v", given, c.AdvertiseURL, c.Listen, err)
		}
	}
	_, err := load(t, "", environment{"LOCKSTEP_ADVERTISE_URL": "http://fd00::1:5"})
	must.Contain(t, fmt.Sprint(err), "IPv6 address in brackets")
}

func TestAnAddressThatOthersCannotUseGetsAWarning(t *testing.T) {
	c := Default()
	c.TLS.CertFile = "cert.pem"
	c.Auth.Cache.Fanout.Witnesses = []string{"https://a:8080", "https://b", "https://c:8080"}
	for advertised, want := range map[string]string{
		"https://A:8080/":        "",
		"https://a:8081":         "",
		"https://d:8080":         "",
		"https://0.0.0.0:8080":   "no other host can reach",
		"https://$(POD_IP):8080": "no other host can reach",
		"http://d:8080":          "serves only TLS",
		"http://a:8080":          "not the witness https://a:8080",
		"https://b:8080":         "not the witness https://b",
	} {
		if got := strings.Join(c.AddressWarnings(advertised), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", advertised, got, want)
		}
	}
}

func TestAPasswordInQuotesGetsAWarning(t *testing.T) {
	must.Contain(t, fmt.Sprint(EnvWarnings([]string{passwordVariable + `="abc"`})), "quotation marks")
}
