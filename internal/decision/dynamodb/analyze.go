package dynamodb

// An operation lists the parameters that are understood, and reads them.
type operation struct {
	parameters string
	read       func(*analysis, map[string]*value)
}

const (
	projecting  = " ProjectionExpression ExpressionAttributeNames"
	conditional = " ConditionExpression ExpressionAttributeNames ExpressionAttributeValues ReturnValuesOnConditionCheckFailure"
	writing     = conditional + " TableName Expected ConditionalOperator ReturnValues ReturnConsumedCapacity ReturnItemCollectionMetrics"
	searching   = projecting + " TableName IndexName Select AttributesToGet FilterExpression ExpressionAttributeValues ConditionalOperator" +
		" ConsistentRead ExclusiveStartKey Limit ReturnConsumedCapacity"
	defining  = " TableName AttributeDefinitions BillingMode OnDemandThroughput ProvisionedThroughput SSESpecification"
	tuning    = defining + " DeletionProtectionEnabled StreamSpecification TableClass WarmThroughput"
	restoring = " TargetTableName BillingModeOverride GlobalSecondaryIndexOverride LocalSecondaryIndexOverride" +
		" OnDemandThroughputOverride ProvisionedThroughputOverride SSESpecificationOverride"
)

var operations = map[string]operation{
	"GetItem":            {"TableName Key AttributesToGet ConsistentRead ReturnConsumedCapacity" + projecting, (*analysis).singleItem},
	"PutItem":            {"Item" + writing, (*analysis).singleItem},
	"UpdateItem":         {"Key UpdateExpression AttributeUpdates" + writing, (*analysis).singleItem},
	"DeleteItem":         {"Key" + writing, (*analysis).singleItem},
	"Query":              {"KeyConditionExpression KeyConditions QueryFilter ScanIndexForward" + searching, (*analysis).search},
	"Scan":               {"ScanFilter Segment TotalSegments" + searching, (*analysis).search},
	"BatchGetItem":       {"RequestItems ReturnConsumedCapacity", (*analysis).batchGet},
	"BatchWriteItem":     {"RequestItems ReturnConsumedCapacity ReturnItemCollectionMetrics", (*analysis).batchWrite},
	"TransactGetItems":   {"TransactItems ReturnConsumedCapacity", transaction("Get")},
	"TransactWriteItems": {"TransactItems ClientRequestToken ReturnConsumedCapacity ReturnItemCollectionMetrics", transaction("Put Update Delete ConditionCheck")},

	"CreateTable":               {"KeySchema GlobalSecondaryIndexes LocalSecondaryIndexes Tags" + tuning, (*analysis).createTable},
	"UpdateTable":               {"GlobalSecondaryIndexUpdates" + tuning, onTable(Updates)},
	"DeleteTable":               {"TableName", onTable(Deletes)},
	"DescribeTable":             {"TableName", onTable(NoEffect)},
	"DescribeTimeToLive":        {"TableName", onTable(NoEffect)},
	"UpdateTimeToLive":          {"TableName TimeToLiveSpecification", onTable(NoEffect)},
	"DescribeContinuousBackups": {"TableName", onTable(NoEffect)},
	"UpdateContinuousBackups":   {"TableName PointInTimeRecoverySpecification", onTable(NoEffect)},
	"ListTables":                {"ExclusiveStartTableName Limit", onAll("*")},
	"DescribeLimits":            {"", onAll("*")},

	"TagResource":        {"ResourceArn Tags", (*analysis).tagResource},
	"UntagResource":      {"ResourceArn TagKeys", (*analysis).untagResource},
	"ListTagsOfResource": {"ResourceArn NextToken", (*analysis).listTags},

	"CreateBackup":              {"TableName BackupName", onTable(NoEffect)},
	"DescribeBackup":            {"BackupArn", onChild("BackupArn", "backup")},
	"DeleteBackup":              {"BackupArn", onChild("BackupArn", "backup")},
	"ListBackups":               {"TableName BackupType ExclusiveStartBackupArn Limit TimeRangeLowerBound TimeRangeUpperBound", (*analysis).listBackups},
	"RestoreTableFromBackup":    {"BackupArn" + restoring, (*analysis).restoreFromBackup},
	"RestoreTableToPointInTime": {"SourceTableName SourceTableArn RestoreDateTime UseLatestRestorableTime" + restoring, (*analysis).restoreToPointInTime},
	"ImportTable":               {"TableCreationParameters S3BucketSource ClientToken InputCompressionType InputFormat InputFormatOptions", (*analysis).importTable},
	"DescribeImport":            {"ImportArn", onChild("ImportArn", "import")},
}

// An analysis is the state of one call to Analyze.
type analysis struct {
	reader
	call     *Call
	accesses []*Access
	capacity string // ReturnConsumedCapacity
	edited   bool   // the body to forward differs from the one received
}

// Analyze reads the body of an operation such as "GetItem". The error is an
// [*Error], or else the budget's.
func Analyze(home Home, name string, body []byte, budget Budget) (*Call, error) {
	op, ok := operations[name]
	switch {
	case name == "ExecuteStatement" || name == "BatchExecuteStatement" || name == "ExecuteTransaction":
		return nil, Errorf(AccessDenied, "the gateway cannot analyse PartiQL, so it refuses %s; use the item operations", name)
	case !ok:
		return nil, Errorf(AccessDenied, "the gateway cannot analyse the operation %.64q, so it refuses it", name)
	}

	a := analysis{reader: reader{budget: budget}, call: &Call{Operation: name, Body: body, Budget: budget, home: home}}
	root := a.document(body)
	members := a.structure(root, name, op.parameters)
	a.capacity = a.choice(members, "ReturnConsumedCapacity", "NONE", "TOTAL", "INDEXES")
	if op.read(&a, members); a.edited {
		a.spend(len(body))
	}
	if a.err != nil {
		return nil, a.err
	}
	if a.edited {
		a.call.Body = root.encode()
	}
	for _, access := range a.accesses {
		a.call.Accesses = append(a.call.Accesses, *access)
	}
	return a.call, nil
}

// access records an action on a table.
func (a *analysis) access(action, table string) *Access {
	access := &Access{
		Action:     "dynamodb:" + action,
		Resource:   a.call.home.TableARN(table),
		Table:      table,
		conditions: map[string][]string{},
	}
	a.accesses = append(a.accesses, access)
	return access
}
