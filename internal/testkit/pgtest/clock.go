package pgtest

import (
	"fmt"
	"testing"
	"time"
)

// offsetClock is a clock_timestamp that is so many microseconds ahead of the real one.
const offsetClock = `
	CREATE OR REPLACE FUNCTION pg_catalog.clock_timestamp() RETURNS timestamptz LANGUAGE sql
	RETURN pg_catalog.real_clock_timestamp() + interval '%d us'`

// AllowClockSteps lets [SetClock] work in the databases that are made from now on. It
// replaces a built-in function, and a session that had planned with that would keep it.
func (s *Server) AllowClockSteps(t testing.TB) {
	t.Helper()
	template := Pool(t, s.url(superRole, "template1"))
	defer template.Close()
	Exec(t, template, `ALTER FUNCTION pg_catalog.clock_timestamp() RENAME TO real_clock_timestamp;`+fmt.Sprintf(offsetClock, 0))
}

// SetClock steps clock_timestamp, for every session of a superuser's database, to the
// real time plus offset. It leaves now() and Postgres's own timers alone.
func SetClock(t testing.TB, superuser DB, offset time.Duration) {
	t.Helper()
	Exec(t, superuser, fmt.Sprintf(offsetClock, offset.Microseconds()))
}
