package catalog

import "crypto/rand"

// newID returns an id in AWS's style: a prefix that tells its kind, then random
// base32 up to length characters.
func newID(prefix string, length int) string {
	return (prefix + rand.Text())[:length]
}

// newSecretAccessKey returns 200 random bits in the 40 characters that AWS tools expect.
func newSecretAccessKey() string {
	return (rand.Text() + rand.Text())[:40]
}
