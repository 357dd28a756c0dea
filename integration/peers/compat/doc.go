// Package compat holds the checkout to what it owes the users of a release:
//
//   - The programs and settings in the manual of the latest release still work,
//     unless CHANGELOG.md names the break (manual_test.go).
//   - A database and a dev folder of each released format open whole, and no
//     released replica serves beside an upgraded one (upgrade_test.go).
//
// It builds the releases from git history. A new release is a row in releases,
// with a row in stored for each kind of data that it adds, and a scaffold in
// testdata/manual for each program of its manual.
package compat
