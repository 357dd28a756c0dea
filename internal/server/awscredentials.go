package server

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/ec2rolecreds"

	"github.com/lockstep-cache/lockstep/internal/server/config"
)

const (
	// Credentials are renewed this long before they expire.
	awsRenewal = time.Minute
	// awsRereading is how long credentials that state no expiry are kept, since their file may change.
	awsRereading = 5 * time.Minute
	awsTimeout   = 30 * time.Second
)

// placeholderCredentials suit an upstream that checks no signature.
var placeholderCredentials = aws.Credentials{AccessKeyID: "lockstep", SecretAccessKey: "lockstep"}

// upstreamCredentials returns a DynamoDB gateway's own credentials. Each renewal looks
// for them anew, because the SDK's providers read a file only once.
func upstreamCredentials(region string) *aws.CredentialsCache {
	return aws.NewCredentialsCache(aws.CredentialsProviderFunc(func(ctx context.Context) (aws.Credentials, error) {
		ctx, cancel := context.WithTimeout(ctx, awsTimeout)
		defer cancel()
		found, err := findAWSCredentials(ctx, region)
		if !found.CanExpire {
			found.CanExpire, found.Expires = true, time.Now().Add(awsRereading+awsRenewal)
		}
		return found, err
	}), func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = awsRenewal })
}

func findAWSCredentials(ctx context.Context, region string) (found aws.Credentials, err error) {
	for name, field := range map[string]*string{
		"AWS_ACCESS_KEY_ID": &found.AccessKeyID, "AWS_SECRET_ACCESS_KEY": &found.SecretAccessKey, "AWS_SESSION_TOKEN": &found.SessionToken,
	} {
		if *field, err = config.Env(name, os.LookupEnv); err != nil {
			return found, err
		}
	}
	if found.HasKeys() {
		return found, nil
	}
	sdk, err := awsconfig.LoadDefaultConfig(ctx, awsconfig.WithRegion(region))
	if err != nil {
		return found, err
	}
	// The SDK ends at the instance's role. Nobody has asked to give that role to the gateway.
	if aws.IsCredentialsProvider(sdk.Credentials, (*ec2rolecreds.Provider)(nil)) && !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "false") {
		return placeholderCredentials, nil
	}
	return sdk.Credentials.Retrieve(ctx)
}
