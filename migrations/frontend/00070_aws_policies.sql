-- AWS managed policies are rows like any other policy, in the account 'aws'.
-- Decisions reach a policy by its id, so a released replica enforces them too.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 70);

-- 'aws' has no row in accounts: a released replica would list it, and could
-- delete it with every attachment.
ALTER TABLE lockstep_iam.policies
    DROP CONSTRAINT policies_account_id_fkey,
    ADD COLUMN owner_id text GENERATED ALWAYS AS (nullif(account_id, 'aws')) STORED REFERENCES lockstep_iam.accounts ON DELETE CASCADE;
CREATE INDEX ON lockstep_iam.policies (owner_id);

-- They have AWS's names, and cover the services that Lockstep decides for.
WITH built_in (name, description, statements) AS (VALUES
    ('AdministratorAccess', 'Everything.',
     '{"Effect":"Allow","Action":"*","Resource":"*"}'),
    ('PowerUserAccess', 'Everything but managing identities and accounts.',
     '{"Effect":"Allow","NotAction":["iam:*","organizations:*","account:*"],"Resource":"*"},'
     '{"Effect":"Allow","Action":"iam:ListRoles","Resource":"*"}'),
    ('ReadOnlyAccess', 'Reading IAM and DynamoDB, items included.',
     '{"Effect":"Allow","Action":["iam:Get*","iam:List*","iam:Simulate*","sts:GetAccessKeyInfo"],"Resource":"*"},'
     '{"Effect":"Allow","Action":["dynamodb:BatchGetItem","dynamodb:Describe*","dynamodb:Get*","dynamodb:List*","dynamodb:Query","dynamodb:Scan"],"Resource":"*"}'),
    ('IAMFullAccess', 'All of IAM, and so the means to gain anything else.',
     '{"Effect":"Allow","Action":"iam:*","Resource":"*"}'),
    ('IAMReadOnlyAccess', 'Reading IAM, and its simulator.',
     '{"Effect":"Allow","Action":["iam:Get*","iam:List*","iam:Simulate*"],"Resource":"*"}'),
    ('AmazonDynamoDBFullAccess', 'All of DynamoDB.',
     '{"Effect":"Allow","Action":"dynamodb:*","Resource":"*"}'),
    ('AmazonDynamoDBFullAccess_v2', 'All of DynamoDB.',
     '{"Effect":"Allow","Action":"dynamodb:*","Resource":"*"}'),
    ('AmazonDynamoDBReadOnlyAccess', 'Reading DynamoDB, items included.',
     '{"Effect":"Allow","Action":["dynamodb:BatchGetItem","dynamodb:Describe*","dynamodb:GetItem","dynamodb:List*","dynamodb:Query","dynamodb:Scan"],"Resource":"*"}'),
    ('AWSDenyAll', 'Denies everything, whatever else is attached.',
     '{"Effect":"Deny","Action":"*","Resource":"*"}')
), created AS (
    INSERT INTO lockstep_iam.policies (id, account_id, name, description)
    SELECT 'ANPA' || upper(left(encode(sha256(convert_to(name, 'UTF8')), 'hex'), 17)), 'aws', name, description FROM built_in
    RETURNING id, name
)
INSERT INTO lockstep_iam.policy_versions (policy_id, version, document)
SELECT id, 1, '{"Version":"2012-10-17","Statement":[' || statements || ']}' FROM created JOIN built_in USING (name);
