INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 9);
