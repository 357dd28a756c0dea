package population

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/pgtest"
	"github.com/lockstep-cache/lockstep/internal/testkit/program"
)

// Each user has 124 KB of policy that no other has, which is several times what fits.
func TestLargePoliciesStayWithinTheMemory(t *testing.T) {
	program.Long(t)
	const users, memoryMB = 2000, 256
	d := newSite(t, "").database(t, users)
	pgtest.Exec(t, d.super, `
		INSERT INTO lockstep_iam.inline_policies (identity_id, name, document)
		SELECT id, 'large', replace(document, '@', id) FROM lockstep_iam.identities, (
			SELECT json_build_object('Version', '2012-10-17', 'Statement', json_agg(json_build_object(
				'Effect', 'Allow', 'Action', 'orders:Get' || n, 'Resource', 'arn:aws:orders:::@/' || n || '/*')))::text
			FROM generate_series(1, 1100) n) large(document)
		WHERE kind = 'user'`)
	f := d.start(t, 1)
	must.Equal(t, "some are left out", d.awaitPreload(t, f.urls[0]) > 0, true)

	_, peak, _ := strings.Cut(must.Read(t, fmt.Sprintf("/proc/%d/status", f.processes[0].PID())), "VmHWM:")
	kilobytes, err := strconv.Atoi(strings.Fields(peak)[0])
	must.OK(t, err)
	t.Logf("the process peaked at %d MB, and reports %.0f", kilobytes>>10, f.mean(t, "lockstep_cache_memory_used_bytes")/(1<<20))
	must.Equal(t, "it is within three times the bound", kilobytes>>10 <= 3*memoryMB, true)
}
