-- A restore sets sequences after it has loaded every table. Until then this one has not been called.
CREATE SEQUENCE lockstep_iam.loaded;
SELECT setval('lockstep_iam.loaded', 1);
GRANT SELECT ON lockstep_iam.loaded TO PUBLIC;
