// Package connections tests OAuth connections through a fleet's API and CLI.
package connections
