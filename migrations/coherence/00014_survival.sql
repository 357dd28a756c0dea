-- What a replica needs to keep its caches through a new epoch, and to wait out a restore.

-- The transaction that wrote the row. Only a physical copy also has it as the row's xmin.
ALTER TABLE lockstep.beat ADD xid xid8;

-- The latest watermark of any epoch. Unlike the epoch's own, it survives a crash.
ALTER TABLE lockstep.pruned ADD watermark pg_snapshot;

-- A restore sets sequences after it has loaded every table. Until then this one has not been called.
CREATE SEQUENCE lockstep.loaded;
SELECT setval('lockstep.loaded', 1);
GRANT SELECT ON lockstep.loaded TO PUBLIC;
