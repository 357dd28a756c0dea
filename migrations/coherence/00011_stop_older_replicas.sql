-- Replicas of formats 1 and 2 cannot live with this step. It refuses while one of
-- them may be answering from memory, and drops the functions that they enrol by.

LOCK TABLE lockstep.roster;
DO $$
DECLARE
    older record;
BEGIN
    IF EXISTS (SELECT FROM lockstep.roster) THEN -- A new database has no current_epoch yet.
        -- The hold of this epoch, or of the next, covers the replicas of other epochs.
        SELECT string_agg(DISTINCT id, ', ') AS ids, ceil(extract(epoch FROM max(expires_at) - clock_timestamp())) AS seconds INTO older
        FROM lockstep.roster
        WHERE epoch = (SELECT token FROM lockstep.current_epoch) AND NOT departed AND expires_at > clock_timestamp();
        IF older.ids IS NOT NULL THEN
            RAISE EXCEPTION 'stop %; if that has been done, wait % s for the last lease or grace to end', older.ids, older.seconds
                USING ERRCODE = 'LS001';
        END IF;
    END IF;
END $$;

DROP FUNCTION IF EXISTS
    lockstep.join_roster, lockstep.heartbeat, lockstep.bar_earlier_release, lockstep.admit_earlier_release
CASCADE;
ALTER TABLE lockstep.longest_lease DROP barred_by;
