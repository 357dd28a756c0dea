-- The default account can be replaced, and replicas know when it has been deleted.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 91);

-- The account that `lockstep init` made. It is null until another becomes the default.
ALTER TABLE lockstep_iam.installation ADD COLUMN first_account_id text;

SELECT lockstep.watch('lockstep_iam.accounts', 'account:{id}', 'installation');
