package dynamodb

import (
	"encoding/base64"
	"iter"
	"maps"
	"math/big"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// Condition keys, in lower case as the evaluator asks for them.
const (
	keyAttributes             = "dynamodb:attributes"
	keyEnclosingOperation     = "dynamodb:enclosingoperation"
	keyLeadingKeys            = "dynamodb:leadingkeys"
	keyReturnConsumedCapacity = "dynamodb:returnconsumedcapacity"
	keyReturnValues           = "dynamodb:returnvalues"
	keySelect                 = "dynamodb:select"
	keyRequestTag             = "aws:requesttag/"
	keyTagKeys                = "aws:tagkeys"
)

// An index's partition key can have up to four attributes.
var partitionKeys = []string{
	"dynamodb:firstpartitionkeyvalues", "dynamodb:secondpartitionkeyvalues",
	"dynamodb:thirdpartitionkeyvalues", "dynamodb:fourthpartitionkeyvalues",
}

// ConditionKeys lists the keys of the dynamodb: prefix that some call has, in lower case.
var ConditionKeys = append([]string{
	keyAttributes, keyEnclosingOperation, keyLeadingKeys, keyReturnConsumedCapacity, keyReturnValues, keySelect,
}, partitionKeys...)

func (access *Access) set(key string, values ...string) {
	if len(values) > 0 {
		access.conditions[key] = values
	}
}

func (access *Access) name(attributes ...string) {
	access.set(keyAttributes, append(access.conditions[keyAttributes], attributes...)...)
}

// refer notes attributes that the server will look up. To DynamoDB "a.b" and
// "a[0]" are then whole names, but some compatible servers look inside a.
func (access *Access) refer(attributes ...string) {
	for _, name := range distinct(attributes) {
		access.name(name)
		for outermost := range steps(name) {
			if outermost != name {
				access.name(outermost)
			}
			break
		}
	}
}

// steps splits a name as a server would that took it for a path.
func steps(name string) iter.Seq[string] {
	return strings.FieldsFuncSeq(name, func(r rune) bool { return r == '.' || r == '[' })
}

// NeedsSchema reports whether the access addresses partitions, so that its
// conditions depend on the table's key schema.
func (access *Access) NeedsSchema() bool { return len(access.keys) > 0 }

// Conditions returns the access's condition keys, in lower case, given the
// table's schema (nil if there is no such table).
//
// If the partitions cannot be told, it returns the other keys beside an [*Error].
// Such a request must never be forwarded, since ForAllValues passes a missing
// key; the keys serve to decide whether the caller may learn of the error.
func (access *Access) Conditions(schema *Schema) (map[string][]string, error) {
	conditions := maps.Clone(access.conditions)
	if names := conditions[keyAttributes]; names != nil {
		conditions[keyAttributes] = distinct(names)
	}
	if !access.NeedsSchema() {
		return conditions, nil
	}
	if schema == nil {
		return conditions, NoSuchTable(access.Table)
	}
	if len(schema.partitionKeys[""]) == 0 {
		return conditions, &Error{http.StatusBadGateway, InternalServerError, "the upstream's description of the table has no partition key"}
	}
	attributes := schema.partitionKeys[access.index]
	if len(attributes) == 0 {
		return conditions, Errorf(Validation, "The table does not have the specified index: %s", access.index)
	}

	var r reader
	for i, attribute := range attributes {
		var values []string
		for _, item := range access.keys {
			if item[attribute] == nil {
				return conditions, Errorf(Validation, "the request must give one value for the partition key %.64q", attribute)
			}
			values = append(values, r.keyText(item[attribute]))
		}
		if r.err != nil {
			return conditions, r.err
		}
		conditions[partitionKeys[i]] = distinct(values)
	}
	conditions[keyLeadingKeys] = conditions[partitionKeys[0]]
	return conditions, nil
}

// NoSuchTable is DynamoDB's answer for a missing table.
func NoSuchTable(table string) *Error {
	return Errorf(ResourceNotFound, "Requested resource not found: Table: %s not found", table)
}

func distinct(values []string) []string { return slices.Compact(slices.Sorted(slices.Values(values))) }

var numberPattern = regexp.MustCompile(`^[+-]?(\d{1,200}\.?\d{0,200}|\.\d{1,200})([eE][+-]?\d{1,3})?$`)

// maxKeyBytes is enough for DynamoDB's 2,048 bytes of partition key, however they are escaped.
const maxKeyBytes = 16 << 10

// keyText returns a key's value in its one canonical spelling, so that a Deny
// on 7 holds for 07 and 7.0.
func (r *reader) keyText(v *value) string {
	if len(v.raw) > maxKeyBytes {
		r.fail(Validation, "a partition key's value is longer than %d bytes", maxKeyBytes)
	}
	kind, member := r.oneOf(v, "a key's value", "S N B")
	text := r.text(member, "a key's value")
	switch kind {
	case "N":
		if numberPattern.MatchString(text) {
			if n, ok := new(big.Rat).SetString(text); ok {
				digits, _ := n.FloatPrec()
				return n.FloatString(digits)
			}
		}
		r.fail(Validation, "a key's value is not a number")
	case "B":
		raw, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			r.fail(Serialization, "a key's value is not base64")
		}
		return base64.StdEncoding.EncodeToString(raw)
	}
	return text
}
