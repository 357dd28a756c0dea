package dynamodb

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/lockstep-cache/lockstep/internal/testkit/must"
)

// repeat joins n copies of format, each given its number.
func repeat(n int, format string) string {
	texts := make([]string, n)
	for i := range texts {
		texts[i] = strings.ReplaceAll(format, "%d", fmt.Sprint(i))
	}
	return strings.Join(texts, ",")
}

func batchOf(table string, items, attributes int) string {
	item := `{"PutRequest":{"Item":{` + repeat(attributes, `"%d":0`) + `}}}`
	return `{"RequestItems":{"` + table + `":[` + item + strings.Repeat(","+item, items-1) + `]}}`
}

func TestLimitsCountTheWholeRequest(t *testing.T) {
	const each = maxParts/100 + 1
	step := `{"Update":{"TableName":"T","Key":{},"UpdateExpression":"REMOVE a","ExpressionAttributeValues":{` + repeat(each, `":%d":0`) + `}}}`
	for _, c := range [][2]string{
		{"BatchWriteItem", batchOf("T", 25, maxParts/25)},
		{"BatchGetItem", `{"RequestItems":{` + repeat(100, `"T%d":{"Keys":[{}],"AttributesToGet":[`+repeat(each, `"a"`)+`]}`) + `}}`},
		{"TransactWriteItems", `{"TransactItems":[` + repeat(100, step) + `]}`},
	} {
		_, err := Analyze(home, c[0], []byte(c[1]), nil)
		must.Contain(t, fmt.Sprint(c[0], err), Validation, "more than 100000")
	}

	// What is inside an attribute is never read, and so does not count.
	_, err := Analyze(home, "PutItem", []byte(`{"TableName":"T","Item":{"a":{"NS":[`+repeat(maxParts, `"%d"`)+`]}}}`), nil)
	must.OK(t, err)
}

func TestLongValuesAreNotKept(t *testing.T) {
	_, err := describe("Scan", `{'TableName':'arn:`+strings.Repeat("x", maxARNBytes)+`:dynamodb:eu-west-1:111122223333:table/T'}`)
	must.Contain(t, fmt.Sprint(err), Validation, "at most 1024 bytes")
	_, err = describe("GetItem", `{'TableName':'T','Key':{'pk':{'S':'`+strings.Repeat("x", maxKeyBytes)+`'}}}`)
	must.Contain(t, fmt.Sprint(err), Validation, "longer than")
	_, err = describe("GetItem", `{'TableName':'T','Key':{'pk':{'S':'`+strings.Repeat(`\u0001`, 2048)+`'}}}`)
	must.OK(t, err)
}

func TestBudgetIsAskedForWhatACallHolds(t *testing.T) {
	inUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	long := strings.Repeat("x", 1<<20)
	for name, c := range map[string][2]string{
		"many attributes":  {"BatchWriteItem", batchOf("T", 10, 5000)},
		"a rewritten body": {"PutItem", `{"TableName":"` + arn + `T","Item":{"a":{"S":"` + long + `"}}}`},
		"a long name":      {"Scan", `{"TableName":"T","ProjectionExpression":"#a","ExpressionAttributeNames":{"#a":"` + long + `"}}`},
		"long expressions": {"TransactGetItems", `{"TransactItems":[` + repeat(100, `{"Get":{"TableName":"T","Key":{},"ProjectionExpression":"`+repeat(500, "%d")+`"}}`) + `]}`},
	} {
		body, asked := []byte(c[1]), 0
		before := inUse()
		call, err := Analyze(home, c[0], body, func(n int64) error { asked += int(n); return nil })
		must.OK(t, err)
		if held := inUse() - before; held > asked+2*budgetStep {
			t.Errorf("%s: the call holds %d bytes, and asked for %d", name, held, asked)
		}
		runtime.KeepAlive(call)
		runtime.KeepAlive(body)

		full := errors.New("no memory left")
		if _, err := Analyze(home, c[0], body, func(int64) error { return full }); !errors.Is(err, full) {
			t.Errorf("%s, with no memory left: %v", name, err)
		}
	}
}
