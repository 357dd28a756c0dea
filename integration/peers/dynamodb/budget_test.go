package dynamodb

import (
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
	"github.com/lockstep-cache/lockstep/internal/testkit/webtest"
)

// It is not parallel, since it counts what the whole process allocates.
func TestLargeCalls(t *testing.T) {
	s := start(t, "")
	s.create("scores", "player")

	t.Run("a batch of 1.6 million attributes", func(t *testing.T) {
		nobody := s.User(t, "nobody", policy(`"Effect": "Allow", "Action": "iam:GetUser", "Resource": "*"`))
		var attributes strings.Builder
		for i := range 1<<16 - 1 {
			fmt.Fprintf(&attributes, `"%x":0,`, i)
		}
		write := `{"PutRequest":{"Item":{` + attributes.String() + `"player":{"S":"a"}}}}`
		body := `{"RequestItems":{"scores":[` + write + strings.Repeat(","+write, 24) + `]}}`

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		reply := s.send(nobody, "BatchWriteItem", body, nil)
		runtime.ReadMemStats(&after)
		must.Contain(t, reply.Text, invalid, "more than 100000 attributes")
		allocated := after.TotalAlloc - before.TotalAlloc
		if allocated > 10*uint64(len(body)) { // The client and the reading of the body take most.
			t.Errorf("a body of %d MiB allocated %d MiB", len(body)>>20, allocated>>20)
		}
	})

	t.Run("replies count against the budget", func(t *testing.T) {
		mebibyte, finish := []byte(strings.Repeat(" ", 1<<20)), make(chan struct{})
		s.override.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
			if operation(r) != "Scan" {
				return false
			}
			for range 20 {
				_, _ = w.Write(mebibyte)
			}
			<-finish
			fmt.Fprint(w, `{}`)
			return true
		}))
		// One principal's budget holds one of these replies, and neither ends until one is refused.
		scan := func() webtest.Reply { return s.send(s.Admin(), "Scan", `{"TableName": "scores"}`, nil) }
		replies := make(chan webtest.Reply, 2)
		for range 2 {
			go func() { replies <- scan() }()
		}
		refused := <-replies
		s.raw(200, "scores", "DescribeTable", `{"TableName": "scores"}`, nil)
		close(finish)
		<-replies
		must.Equal(t, "the status", refused.Status, http.StatusServiceUnavailable)
		must.Contain(t, refused.Text, "ServiceUnavailable")
		must.Eventually(t, "the budget is free again", func() bool { return scan().Status == http.StatusOK })
	})
}
