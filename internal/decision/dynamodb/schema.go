package dynamodb

import (
	"encoding/json"
	"fmt"
	"slices"
)

// Schema is what authorization needs of a table's definition.
type Schema struct {
	// Settled is false while the table is being created, changed or deleted.
	Settled bool
	// ARN is the upstream's own for the table, if it gives one.
	ARN           string
	partitionKeys map[string][]string // by index; "" is the table itself
}

// ParseSchema reads the reply to DescribeTable.
func ParseSchema(reply []byte) (*Schema, error) {
	type index struct {
		IndexName string
		KeySchema []struct{ AttributeName, KeyType string }
	}
	var described struct {
		Table struct {
			index
			TableArn, TableStatus                         string
			GlobalSecondaryIndexes, LocalSecondaryIndexes []index
		}
	}
	if err := json.Unmarshal(reply, &described); err != nil {
		return nil, fmt.Errorf("reading the table's description: %w", err)
	}
	table := described.Table
	schema := &Schema{ARN: table.TableArn, Settled: table.TableStatus == "ACTIVE" || table.TableStatus == "", partitionKeys: map[string][]string{}}
	for _, index := range slices.Concat(table.GlobalSecondaryIndexes, table.LocalSecondaryIndexes, []index{table.index}) {
		var attributes []string
		for _, key := range index.KeySchema {
			if key.KeyType == "HASH" && len(attributes) < len(partitionKeys) {
				attributes = append(attributes, key.AttributeName)
			}
		}
		schema.partitionKeys[index.IndexName] = attributes
	}
	return schema, nil
}
