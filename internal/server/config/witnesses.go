package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"

	"github.com/lockstep-cache/lockstep/fanout"
	"github.com/lockstep-cache/lockstep/internal/base/setting"
	"github.com/lockstep-cache/lockstep/internal/base/textfile"
	"github.com/lockstep-cache/lockstep/internal/base/witnesslist"
)

func (f Fanout) validateWitnesses() error {
	if err := setting.Positive("auth.cache.fanout.grace_seconds", f.Grace); err != nil || len(f.Witnesses) == 0 {
		return err
	}
	if _, err := witnesslist.Parse(f.Witnesses); err != nil {
		return fmt.Errorf("auth.cache.fanout.witnesses %w", err)
	}
	if f.Grace.Duration() < witnesslist.MinGraceLeases*f.Lease.Duration() {
		return fmt.Errorf("auth.cache.fanout.grace_seconds (%v) must be at least three times auth.cache.fanout.lease_seconds (%v)", f.Grace, f.Lease)
	}
	return nil
}

// WitnessSettings returns the fanout package's form of the witnesses.
func (f Fanout) WitnessSettings() (*fanout.Witnesses, error) {
	w := &fanout.Witnesses{URLs: f.Witnesses, Grace: f.Grace.Duration()}
	if f.WitnessCAFile == "" {
		return w, nil
	}
	roots, err := readRoots("auth.cache.fanout.witness_ca_file", f.WitnessCAFile)
	if err != nil {
		return nil, err
	}
	w.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, IdleConnTimeout: f.Lease.Duration()}
	return w, nil
}

// readRoots reads the certificates in the file that the setting key names. Without a file it returns nil.
func readRoots(key, path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	pem, err := textfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", key, err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s: %s holds no PEM certificate", key, path)
	}
	return roots, nil
}
