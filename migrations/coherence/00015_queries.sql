-- When a cache of a table or a query last relied on a watch, to within an hour.
ALTER TABLE lockstep.watched ADD used_at timestamptz;
