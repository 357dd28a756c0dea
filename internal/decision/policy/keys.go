package policy

import "strings"

// A Key is one of AWS's condition keys, and what Lockstep does with it.
type Key struct {
	// Name ends in a slash if a tag's key, or the like, follows.
	Name string
	// Absent says why Lockstep never sets it, and is empty if it does.
	Absent string
}

// keyGroups are AWS's global keys and those of IAM, STS and DynamoDB. A Name here
// lists several.
var keyGroups = []Key{
	{Name: `aws:PrincipalArn aws:PrincipalAccount aws:PrincipalType aws:PrincipalTag/ aws:userid aws:username
		aws:TokenIssueTime aws:SourceIdentity aws:FederatedProvider aws:CurrentTime aws:EpochTime aws:ResourceAccount
		aws:MultiFactorAuthPresent aws:PrincipalIsAWSService aws:ViaAWSService aws:ViaAWSMCPService
		aws:UserAgent aws:referer sts:RoleAuthorizedByIdp`},
	{Name: `aws:SourceIp aws:SecureTransport aws:RequestedRegion aws:ResourceTag/ aws:RequestTag/ aws:TagKeys
		iam:ResourceTag/ iam:PermissionsBoundary iam:PolicyARN iam:PassedToService
		sts:ExternalId sts:RoleSessionName sts:SourceIdentity sts:TransitiveTagKeys
		dynamodb:Attributes dynamodb:EnclosingOperation dynamodb:LeadingKeys dynamodb:ReturnConsumedCapacity dynamodb:ReturnValues
		dynamodb:Select dynamodb:FirstPartitionKeyValues dynamodb:SecondPartitionKeyValues dynamodb:ThirdPartitionKeyValues
		dynamodb:FourthPartitionKeyValues`},

	{Absent: "no AWS service calls on a principal's behalf", Name: `aws:CalledVia aws:CalledViaFirst aws:CalledViaLast
		aws:CalledViaAWSMCP aws:IsMcpServiceAction aws:PrincipalServiceName aws:PrincipalServiceNamesList aws:ChatbotSourceArn
		aws:Ec2InstanceSourceVpc aws:Ec2InstanceSourcePrivateIPv4`},
	{Absent: "there is no MFA, root user or AWS sign-in", Name: `aws:MultiFactorAuthAge aws:AssumedRoot aws:SignInSessionArn`},
	{Absent: "there are no organizations", Name: `aws:PrincipalOrgID aws:PrincipalOrgPaths aws:ResourceOrgID aws:ResourceOrgPaths`},
	{Absent: "there are no VPC endpoints", Name: `aws:SourceVpc aws:SourceVpcArn aws:SourceVpce aws:VpcSourceIp aws:VpceAccount aws:VpceOrgID
		aws:VpceOrgPaths`},
	{Absent: "no AWS resource makes requests", Name: `aws:SourceAccount aws:SourceArn aws:SourceOwner aws:SourceOrgID aws:SourceOrgPaths`},
	{Absent: "its calls are not served", Name: `iam:AWSServiceName iam:AccountPropertyNamespaces iam:AssociatedResourceArn
		iam:DelegationDuration iam:DelegationRequestOwner iam:FIDO-FIPS-140-2-certification iam:FIDO-FIPS-140-3-certification
		iam:FIDO-certification iam:NotificationChannel iam:OrganizationsPolicyId iam:RegisterSecurityKey
		iam:RoleTemplateARN iam:ServiceSpecificCredentialAgeDays iam:ServiceSpecificCredentialServiceName iam:TemplateArn
		sts:AWSServiceName sts:DurationSeconds sts:IdentityTokenAudience sts:RequestContext/ sts:RequestContextProviders
		sts:SigningAlgorithm sts:TaskPolicyArn dynamodb:FullTableScan dynamodb:FisActionId dynamodb:FisTargetArns`},
	{Absent: "there is no SAML", Name: `saml:`},
}

// knownKeys is by name in lower case.
var knownKeys, keyNames = func() (byName map[string]Key, names []string) {
	byName = map[string]Key{}
	for _, k := range keyGroups {
		for _, k.Name = range strings.Fields(k.Name) {
			byName[strings.ToLower(k.Name)], names = k, append(names, k.Name)
		}
	}
	return byName, names
}()

// FindKey looks up a condition key that is in lower case.
func FindKey(key string) (Key, bool) {
	key = stem(key)
	if strings.HasPrefix(key, "saml:") {
		key = "saml:"
	}
	k, known := knownKeys[key]
	return k, known
}

// DescribesPrincipal reports whether a lower-case condition key says something
// about who is calling, which no request may assert for itself.
func DescribesPrincipal(key string) bool {
	for _, prefix := range [...]string{
		"aws:principal", "aws:username", "aws:userid", "aws:tokenissuetime", "aws:multifactorauth",
		"aws:federatedprovider", "aws:sourceidentity", "lockstep:",
	} {
		if strings.HasPrefix(key, prefix) {
			return true
		}
	}
	return false
}

// Providers maps the name of each identity provider to those of its claims that
// become condition keys, as NAME:CLAIM. All are in lower case.
type Providers map[string][]string

// claim splits a condition key that is in lower case, if it is one of a provider's.
func (ps Providers) claim(key string) (provider, claim string, ok bool) {
	for name := range ps {
		// The longest, since one name may be another with a port.
		if rest, found := strings.CutPrefix(key, name); found && strings.HasPrefix(rest, ":") && len(name) > len(provider) {
			provider, claim, ok = name, rest[1:], true
		}
	}
	return provider, claim, ok
}
