/* The witness protocol of ../rules.go and lockstep.wait_for, for Spin. ./check runs it.
 *
 * One replica reads, one key is revoked and confirmed, and WITNESSES witnesses vouch.
 * Every step may come at any time or never, which covers lost messages, cut links and
 * pauses. The epoch may end once. With TAKEOVER, a second process may take the first
 * witness's URL while the old one lives on. There is one clock, in ticks, so the
 * allowance for drift is left out, and so are changes of the list.
 *
 * Only a reader that has not applied the revocation can be stale, so this one never
 * does, and so never acknowledges.
 *
 * An instant is 1 or more; 0 stands for none, or for one that has passed. */

#ifndef OMIT
#define OMIT 0 /* 1 to 11 leave out a rule, in the order of integration/coherence/flaws_test.go */
#endif
#define UNLESS_OMITTED(n, rule) (OMIT == n || (rule))

byte clock = 1;

typedef Database {
    byte epoch = 1;
    byte began = 1;
    bool revoked;
    byte stamp;            /* in the reader's row; 0 if it has none */
    byte floor[WITNESSES]; /* as published */
    byte quietUntil        /* of the first witness's URL; it survives the epoch */
}
Database db;

/* rules.go: witness. Of its unpublished floors, it keeps any one. */
typedef Witness { byte epoch; byte floor; byte owed; byte pending; byte safeAt }
Witness w[WITNESSES];
Witness replaced;

/* rules.go: reader */
typedef Reader { byte epoch; byte stamp; byte leaseEnds; byte graceEnds; byte vouched[WITNESSES] }
Reader r;

/* renew.go: the renewal that is under way */
mtype = { idle, sent, committed, logRead };
typedef Renewal { mtype step = idle; byte began; byte epoch; byte stamp }
Renewal n;

/* lockstep.debts: the reader's, and the hold of the epoch */
typedef Point { byte epoch; byte stamp; byte holdFrom }
Point p;
bool confirmed;

#if WITNESSES == 1
#define MOST(is, x) (is(0, x))
#define SOME(is, x) (is(0, x))
#else
#define MOST(is, x) (is(0, x) + is(1, x) + is(2, x) >= 2)
#define SOME(is, x) (is(0, x) || is(1, x) || is(2, x))
#endif

/* vouch */
#define VOUCHES(x) ( \
    r.epoch != 0 && ( \
    OMIT == 4 && x.epoch == 0 || \
    OMIT == 5 && x.epoch != 0 && x.epoch != r.epoch || \
    x.epoch == r.epoch && r.stamp > x.floor && UNLESS_OMITTED(11, clock < x.floor + GRACE)))

/* serve */
#define RUNNING(i, unused) (clock < r.vouched[i])
#define SERVES (clock < r.leaseEnds || MOST(RUNNING, 0) && UNLESS_OMITTED(7, clock < r.graceEnds))

/* pass: lockstep.refused and lockstep.wait_for. A writer that outlives its epoch takes a new point. */
#define REFUSES(i, stamp) (db.floor[i] >= stamp && (i != 0 || UNLESS_OMITTED(10, clock >= db.quietUntil)))
#define REFUSED(stamp) (db.epoch == p.epoch && (OMIT == 8 -> SOME(REFUSES, stamp) : MOST(REFUSES, stamp)))
#define READER_PASSED (p.stamp == 0 || \
    clock >= p.stamp && REFUSED(p.stamp) || clock >= p.stamp - LEASE + GRACE)
#define HOLD_PASSED (p.holdFrom == 0 || \
    clock >= p.holdFrom + LEASE && UNLESS_OMITTED(9, REFUSED(p.holdFrom)) || clock >= p.holdFrom + GRACE)

inline forget(instant) { instant = (instant > clock -> instant : 0) }

inline endRenewal() { n.step = idle; n.began = 0; n.epoch = 0; n.stamp = 0 }

/* newWitness */
inline start(x) { x.epoch = 0; x.floor = 0; x.pending = 0; x.safeAt = 0; x.owed = (OMIT == 3 -> 0 : clock + LEASE) }

#define WITNESS_STEPS(i) \
    :: d_step { /* hear */ \
        w[i].pending = (w[i].epoch == db.epoch -> w[i].pending : 0); w[i].epoch = db.epoch; w[i].floor = clock } \
    :: d_step { /* hear, and keep this floor to publish */ \
        w[i].epoch = db.epoch; w[i].floor = clock; w[i].pending = clock; w[i].safeAt = w[i].owed } \
    :: d_step { /* publish */ \
        w[i].pending != 0 && w[i].epoch == db.epoch && UNLESS_OMITTED(1, clock >= w[i].safeAt) -> \
        db.floor[i] = (OMIT == 2 -> clock : w[i].pending); w[i].pending = 0; w[i].safeAt = 0 } \
    :: d_step { VOUCHES(w[i]) -> r.vouched[i] = clock + LEASE; w[i].owed = clock + LEASE } \
    :: d_step { start(w[i]) }

active proctype fleet() {
    byte i;
end:
    do
    :: d_step {
        clock <= TICKS -> clock++;
        forget(r.leaseEnds); forget(db.quietUntil);
        for (i : 0 .. WITNESSES - 1) { forget(r.vouched[i]); forget(w[i].owed); forget(w[i].safeAt) }
        i = 0 }
    :: d_step {
        db.epoch == 1 -> db.epoch = 2; db.began = clock; db.stamp = 0;
        for (i : 0 .. WITNESSES - 1) { db.floor[i] = 0 }
        i = 0 }

    :: d_step { n.step == idle -> n.step = sent; n.began = clock }
    :: d_step {
        n.step == sent -> n.step = committed; db.stamp = clock + LEASE; n.stamp = db.stamp; n.epoch = db.epoch;
        r.stamp = (OMIT == 6 -> n.stamp : r.stamp); r.epoch = (OMIT == 6 -> n.epoch : r.epoch) }
    :: d_step { n.step == committed && n.epoch == db.epoch && !db.revoked -> n.step = logRead }
    :: d_step {
        n.step == logRead -> r.epoch = n.epoch; r.stamp = n.stamp;
        r.leaseEnds = n.began + LEASE; r.graceEnds = n.began + GRACE; forget(r.leaseEnds); endRenewal() }
    :: d_step { n.step != idle -> endRenewal() }

    WITNESS_STEPS(0)
#if WITNESSES == 3
    WITNESS_STEPS(1)
    WITNESS_STEPS(2)
#endif

#ifdef TAKEOVER
    /* lockstep.claim_url. A new epoch has lost the old process's last heartbeat. */
    :: d_step {
        replaced.epoch == 0 && w[0].epoch != 0 -> replaced.epoch = w[0].epoch; replaced.floor = w[0].floor;
        db.quietUntil = (w[0].epoch == db.epoch -> w[0].floor : db.began) + GRACE + LEASE; forget(db.quietUntil); start(w[0]) }
    :: d_step { replaced.epoch != 0 && VOUCHES(replaced) -> r.vouched[0] = clock + LEASE }
#endif

    :: d_step {
        p.epoch != db.epoch && !confirmed -> db.revoked = true;
        p.epoch = db.epoch; p.stamp = db.stamp; p.holdFrom = (db.epoch == 1 -> 0 : db.began) }
    :: d_step { p.epoch != 0 && !confirmed && READER_PASSED && HOLD_PASSED -> confirmed = true }

#if defined(CAN_SERVE) /* These two are meant to be reached. */
    :: d_step { SERVES && clock == r.graceEnds - 1 -> assert(false) }
#elif defined(CAN_PASS)
    :: d_step { confirmed && p.stamp != 0 && clock < r.graceEnds -> assert(false) }
#else
    :: d_step { confirmed && SERVES -> assert(false) }
#endif
    od
}
