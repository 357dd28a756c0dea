-- A connection's options become part of its definition, and the right to mint is
-- called a lock.

UPDATE lockstep_credential.credentials SET definition = definition || options WHERE options <> '{}';
ALTER TABLE lockstep_credential.credentials DROP options;

ALTER TABLE lockstep_credential.credentials RENAME claim TO lock_id;
ALTER TABLE lockstep_credential.credentials RENAME claimed_until TO locked_until;

DROP FUNCTION IF EXISTS lockstep_credential.require_issuer_check CASCADE;
ALTER TABLE lockstep_credential.flows DROP checks_issuer;

-- The new name is OAuth's. It also stops a replica of format 1 from trading a code,
-- which it would do without checking the callback's issuer.
ALTER TABLE lockstep_credential.flows RENAME redirect_url TO redirect_uri;
