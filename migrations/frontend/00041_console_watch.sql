-- A replica that serves through an outage recognises console sessions from memory.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep_iam', 41);

SELECT lockstep.watch('lockstep_iam.console_sessions', 'console:sessions');
