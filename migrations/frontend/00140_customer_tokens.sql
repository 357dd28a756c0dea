-- The scopes whose tokens a token of this scope may issue and revoke.
ALTER TABLE lockstep_iam.token_scopes ADD COLUMN issues text[] NOT NULL DEFAULT '{}';

-- When a rotation replaced the token, which from then on cannot be refreshed.
ALTER TABLE lockstep_iam.service_tokens ADD COLUMN rotated_at timestamptz;
