INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 10);

ALTER TABLE lockstep.longest_lease ADD barred_by text;
