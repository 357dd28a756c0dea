package dynamodb

import (
	"slices"
	"strings"
)

// EditsReply reports whether a successful reply must go through [Call.EditReply].
func (c *Call) EditsReply() bool {
	return !c.onItems || c.askedAs != nil || slices.ContainsFunc(c.Accesses, func(a Access) bool { return a.only != nil })
}

// OnItems reports whether the call reads or writes items, so that its reply may
// hold users' data.
func (c *Call) OnItems() bool { return c.onItems }

// EditReply makes the upstream's reply the gateway's: its ARNs are those that
// policies know, and its tables go by the names that were asked for. It also
// holds a read to its AttributesToGet or Select=COUNT: the request was authorized
// on them, and some compatible servers ignore them.
//
// The result takes the place of reply, which is overwritten. The error is as
// [Analyze]'s.
func (c *Call) EditReply(reply []byte) ([]byte, error) {
	r := reader{budget: c.Budget}
	root := r.document(reply)
	members := r.object(root, "the reply")
	if c.onItems {
		for _, access := range c.Accesses {
			r.restrict(members, access)
		}
		c.rename(&r, members)
	} else {
		r.eachARN(root, func(_ string, v *value) { c.home.adopt(v) })
		for _, name := range []string{"Table", "TableDescription"} {
			if table := r.object(given(members[name]), name); table != nil { // some servers leave its ARN out
				table["TableArn"] = textValue(c.home.TableARN(c.Table))
			}
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	return root.encode(), nil
}

// EditError moves the ARNs that an error's message quotes to the gateway's home.
func (c *Call) EditError(reply []byte) []byte {
	r, edited := reader{budget: c.Budget}, false
	root := r.document(reply)
	for name, v := range r.object(root, "the reply") {
		if strings.EqualFold(name, "message") && v.raw[0] == '"' && prefixPattern.MatchString(unquote(v.raw)) {
			c.home.adopt(v)
			edited = true
		}
	}
	if !edited || r.err != nil {
		return reply
	}
	return root.encode()
}

// given reads null as absent, which is how some servers write that.
func given(v *value) *value {
	if v != nil && v.isNull() {
		return nil
	}
	return v
}

// restrict drops from a reply's items the attributes that access did not ask for.
func (r *reader) restrict(reply map[string]*value, access Access) {
	if access.only == nil {
		return
	}
	if len(access.only) == 0 {
		delete(reply, "Items")
	}
	batch := r.object(given(reply["Responses"]), "Responses")[access.Table]
	for _, item := range slices.Concat([]*value{reply["Item"]}, r.list(given(reply["Items"]), "Items"), r.list(given(batch), "Responses")) {
		if !r.is(given(item), '{', "an item", "an object") {
			continue
		}
		kept := item.raw[:1] // in place: it never catches up with the reading
		for quoted, raw := range parts(item.raw) {
			if _, asked := slices.BinarySearch(access.only, unquote(quoted)); asked {
				if len(kept) > 1 {
					kept = append(kept, ',')
				}
				kept = append(append(append(kept, quoted...), ':'), raw...)
			}
		}
		item.raw = append(kept, '}')
	}
}

// rename gives back to each table in a reply the ARN that it was asked for by.
func (c *Call) rename(r *reader, reply map[string]*value) {
	if c.askedAs == nil {
		return
	}
	for _, name := range byTable[c.Operation] {
		tables := r.object(given(reply[name]), name)
		for table, arn := range c.askedAs {
			if v := tables[table]; v != nil {
				tables[arn] = v
				delete(tables, table)
			}
		}
	}
	capacities := []*value{given(reply["ConsumedCapacity"])}
	if v := capacities[0]; v != nil && v.raw[0] == '[' {
		capacities = r.list(v, "ConsumedCapacity")
	}
	for _, v := range capacities {
		capacity := r.object(given(v), "ConsumedCapacity")
		if arn, ok := c.askedAs[r.text(given(capacity["TableName"]), "TableName")]; ok {
			capacity["TableName"] = textValue(arn)
		}
	}
}

// byTable lists the members of each reply that are keyed by table.
var byTable = map[string][]string{
	"BatchGetItem":       {"Responses", "UnprocessedKeys"},
	"BatchWriteItem":     {"UnprocessedItems", "ItemCollectionMetrics"},
	"TransactWriteItems": {"ItemCollectionMetrics"},
}
