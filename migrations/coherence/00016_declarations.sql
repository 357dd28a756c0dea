-- A declaration looks only at its own table's watches, however many others there are.
CREATE INDEX ON lockstep.watched (table_name);
DROP FUNCTION IF EXISTS lockstep.list_watches(), lockstep.changed_watches(), lockstep.review_watches();
