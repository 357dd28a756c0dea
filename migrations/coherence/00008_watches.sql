INSERT INTO lockstep.compatible_migration VALUES ('lockstep', 8);

-- Each watch by the name of its table, which outlives a swap or a restore, with
-- the catalog as it was when the caches were last known to be right. There is no
-- unique key for a heartbeat to wait on; a row that is there twice does no harm.
CREATE TABLE lockstep.watched (
    id          uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    schema_name name NOT NULL,
    table_name  name NOT NULL,
    marker      name NOT NULL,
    fn          oid,
    members     oid[],
    shape       numeric,
    problem     text -- why writes may go unseen
);
GRANT SELECT ON lockstep.watched TO PUBLIC; -- It tells nothing that the catalog does not.
