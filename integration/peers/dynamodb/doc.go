// Package dynamodb tests the DynamoDB gateway with the AWS SDK, in front of minidyn.
package dynamodb
