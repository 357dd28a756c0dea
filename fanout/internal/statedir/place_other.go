//go:build !linux && !darwin

package statedir

import "os"

// placeOf knows no place here, so only a node that was closed is known to be dead.
func placeOf(*os.File) (place, error) { return place{}, nil }
