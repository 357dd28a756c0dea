package oidc

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
	"github.com/lockstep-cache/lockstep/internal/base/textfile"
)

// A link is the way to a provider for one fetch. Its files are read each time,
// since Kubernetes replaces them.
type link struct {
	client *http.Client
	token  string
}

func (is *issuer) connect() (link, error) {
	l := link{client: is.client}
	if is.BearerTokenFile != "" {
		text, err := textfile.Read(is.BearerTokenFile)
		if err != nil {
			return l, fmt.Errorf("the bearer token's file: %w", err)
		}
		l.token = strings.TrimSpace(string(text))
		if l.token == "" || strings.ContainsAny(l.token, " \r\n") {
			return l, fmt.Errorf("%s does not hold one bearer token", is.BearerTokenFile)
		}
	}
	if is.CAFile == "" {
		return l, nil
	}
	pem, err := textfile.Read(is.CAFile)
	if err != nil {
		return l, fmt.Errorf("the CA's file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return l, fmt.Errorf("%s holds no PEM certificate", is.CAFile)
	}
	base, ok := cmp.Or(is.client.Transport, http.DefaultTransport).(*http.Transport)
	if !ok {
		return l, errors.New("a CA's file needs a client whose transport is an *http.Transport")
	}
	transport, client := base.Clone(), *is.client
	transport.TLSClientConfig = cmp.Or(transport.TLSClientConfig, &tls.Config{})
	transport.TLSClientConfig.RootCAs, transport.DisableKeepAlives = roots, true
	client.Transport, l.client = transport, &client
	return l, nil
}

func (is *issuer) readKeys() ([]byte, jwt.KeySet, error) {
	document, err := textfile.Read(is.JWKSFile)
	if err != nil {
		return nil, jwt.KeySet{}, fmt.Errorf("the key set's file: %w", err)
	}
	if len(document) > is.MaxDocumentBytes {
		return nil, jwt.KeySet{}, fmt.Errorf("%s is longer than %d bytes", is.JWKSFile, is.MaxDocumentBytes)
	}
	return parseKeys(is.JWKSFile, document)
}

// CheckFiles reports what New would refuse about the issuer, its files included.
func (c Issuer) CheckFiles() error {
	settings, err := c.withDefaults()
	if err != nil {
		return err
	}
	return (&issuer{Issuer: settings, client: guarded(nil)}).checkFiles()
}

// checkFiles reports a file that could not be used. Unlike a provider that is
// down, that is a fault in the settings.
func (is *issuer) checkFiles() error {
	if is.JWKSFile == "" {
		_, err := is.connect()
		return err
	}
	_, set, err := is.readKeys()
	if err == nil && len(set.Keys) == 0 {
		err = fmt.Errorf("%s: %w", is.JWKSFile, noUsableKey(set))
	}
	return err
}
