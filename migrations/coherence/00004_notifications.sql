-- The sequence by which a node tells writers to send no notifications.

INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 4);

-- The time until which writers are silent, in microseconds since 1970. In a
-- sequence, it is seen at once under any isolation level, and locks nothing.
CREATE SEQUENCE lockstep.hushed_until;
GRANT SELECT ON SEQUENCE lockstep.hushed_until TO PUBLIC;
