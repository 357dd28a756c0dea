package oidc

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/lockstep-cache/lockstep/internal/base/jwt"
)

const maxRedirects = 5

// A location is where discovery said that the keys are. It is good for one
// refresh interval.
type location struct {
	url   string
	until time.Time
}

// guarded returns a copy of the client that follows no redirect to plain http.
func guarded(base *http.Client) *http.Client {
	var client http.Client
	if base != nil {
		client = *base
	}
	own := client.CheckRedirect
	client.CheckRedirect = func(r *http.Request, via []*http.Request) error {
		if len(via) > maxRedirects {
			return fmt.Errorf("more than %d redirects", maxRedirects)
		}
		if err := checkNextURL(via[len(via)-1].URL.String(), r.URL.String()); err != nil {
			return fmt.Errorf("redirect: %w", err)
		}
		if own != nil {
			return own(r, via)
		}
		return nil
	}
	return &client
}

// checkNextURL validates an address that the provider, not the operator, chose.
func checkNextURL(from, to string) error {
	if strings.HasPrefix(from, "https:") && !strings.HasPrefix(to, "https:") {
		return errors.New("an https provider may lead only to https")
	}
	return checkURL(to)
}

// fetch gets the key set, after discovery if at has run out.
func (is *issuer) fetch(ctx context.Context, at *location) ([]byte, jwt.KeySet, error) {
	if is.JWKSFile != "" {
		return is.readKeys()
	}
	via, err := is.connect()
	if err != nil {
		return nil, jwt.KeySet{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, is.FetchTimeout)
	defer cancel()
	if now := time.Now(); !now.Before(at.until) {
		url, err := is.discover(ctx, via)
		if err != nil {
			return nil, jwt.KeySet{}, fmt.Errorf("discovery: %w", err)
		}
		*at = location{url: url, until: now.Add(is.RefreshInterval)}
	}
	document, err := is.get(ctx, via, at.url)
	if err != nil {
		return nil, jwt.KeySet{}, err
	}
	return parseKeys(at.url, document)
}

func noUsableKey(set jwt.KeySet) error {
	return errors.Join(append([]error{errors.New("the key set has no usable signing key")}, set.Skipped...)...)
}

func parseKeys(source string, document []byte) ([]byte, jwt.KeySet, error) {
	set, err := jwt.ParseKeySet(document)
	if err != nil {
		return nil, jwt.KeySet{}, fmt.Errorf("%s: %w", source, err)
	}
	return document, set, nil
}

func (is *issuer) discover(ctx context.Context, via link) (string, error) {
	if is.JWKSURL != "" {
		return is.JWKSURL, nil
	}
	document, err := is.get(ctx, via, strings.TrimSuffix(is.URL, "/")+"/.well-known/openid-configuration")
	if err != nil {
		return "", err
	}
	var provider struct {
		Issuer  string `json:"issuer"`
		JWKSURL string `json:"jwks_uri"`
	}
	if err := json.Unmarshal(bytes.TrimPrefix(document, []byte("\uFEFF")), &provider); err != nil {
		return "", fmt.Errorf("the document is not the expected JSON: %w", err)
	}
	if provider.Issuer != is.URL {
		return "", fmt.Errorf("the provider calls itself %.200q, not %q; correct the issuer, or set the JWKS URL", provider.Issuer, is.URL)
	}
	if err := checkNextURL(is.URL, provider.JWKSURL); err != nil {
		return "", fmt.Errorf("jwks_uri %.200q: %w", provider.JWKSURL, err)
	}
	return provider.JWKSURL, nil
}

func (is *issuer) get(ctx context.Context, via link, url string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json, application/jwk-set+json")
	request.Header.Set("Cache-Control", "no-cache")
	if via.token != "" {
		request.Header.Set("Authorization", "Bearer "+via.token)
	}
	response, err := via.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered with status %d", url, response.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, int64(is.MaxDocumentBytes)+1))
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", url, err)
	}
	if len(body) > is.MaxDocumentBytes {
		return nil, fmt.Errorf("%s is longer than %d bytes", url, is.MaxDocumentBytes)
	}
	return body, nil
}
