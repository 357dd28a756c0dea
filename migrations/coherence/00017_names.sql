-- The replica's name, by which an operator can look for it after a crash has emptied the roster.
ALTER TABLE lockstep.beat ADD id text NOT NULL DEFAULT '';
DROP FUNCTION IF EXISTS lockstep.holding_up();
