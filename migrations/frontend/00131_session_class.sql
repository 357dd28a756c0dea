-- Sessions get a class of their own, so that pruning them costs no access key its entry.
SELECT lockstep.unwatch('lockstep_iam.sessions');
SELECT lockstep.watch('lockstep_iam.sessions', 'session:{access_key_id}');
