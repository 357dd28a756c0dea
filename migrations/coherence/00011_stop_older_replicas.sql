-- Replicas of formats 1 and 2 cannot live with this step. It refuses while one of
-- them may be answering from memory, and drops the functions by which they get a lease.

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

-- The function files define anew those that are still needed. No user was told to grant any of these.
DROP FUNCTION IF EXISTS
    lockstep.join_roster, lockstep.heartbeat, lockstep.enrol, lockstep.renew, lockstep.arrive, lockstep.claim_url,
    lockstep.bar_earlier_release, lockstep.admit_earlier_release, lockstep.outwait_deleted_replica, lockstep.span,
    lockstep.debts, lockstep.wait_for, lockstep.refused, lockstep.hush, lockstep.hush_left,
    lockstep.flushed_instead, lockstep.define_watch, lockstep.triggers, lockstep.coverage,
    lockstep.cover, lockstep.settle_triggers, lockstep.shape, lockstep.survey,
    lockstep.record_watches, lockstep.check_watches, lockstep.review_watches
CASCADE;
DROP VIEW IF EXISTS lockstep.current_epoch;
DROP TYPE lockstep.debt;
ALTER TABLE lockstep.longest_lease DROP barred_by;
