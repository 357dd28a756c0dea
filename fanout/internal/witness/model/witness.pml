/* The protocol of ../rules.go and of roster.sql, witnesses.sql and confirm.sql, for Spin.
 * ./check runs it.
 *
 * One replica reads, one key is revoked and confirmed, and WITNESSES witnesses vouch.
 * Every step may come at any time or never, which covers lost messages, cut links and
 * pauses. The epoch may end once, and the old primary then lives on, fenced. With
 * TAKEOVER, a second process may take the first witness's URL while the old one lives on.
 *
 * Real time passes in ticks, without end. Whatever is named ...Left is counted down by
 * them, exactly, which is the soonest that lockstep.count_down allows. The database's
 * clock may step either way at any moment: each reading of it is any number from 1 to
 * TIMES. An expiry or a floor of 0 stands for none.
 *
 * The reader or the first witness may be killed, and a successor that can prove that then
 * retires it.
 *
 * Only a reader that has not applied the revocation can be stale, so this one never
 * does, and so never acknowledges.
 *
 * Left out are the allowance for slew, changes of the list, and a new epoch that has lost
 * the revocation or the takeover. */

#ifndef OMIT
#define OMIT 0 /* 1 to 17 leave out a rule, in the order of integration/coherence/flaws_test.go */
#endif
#define UNLESS_OMITTED(n, rule) (OMIT == n || (rule))
#define MAX(a, b) ((a) > (b) -> (a) : (b))

/* lockstep.leaseholder. Its expiry is 0 if the roster has no such row. */
typedef Leaseholder { byte expiry; byte leaseLeft; byte graceLeft }

typedef Database {
    byte epoch = 1;
    byte revokedIn; /* an epoch */
    Leaseholder reader;
    Leaseholder hold;

    /* Of the first witness's URL. The quiet survives the epoch. */
    byte floor; /* as published */
    bool holderEnrolled;
    byte holderGraceLeft;
    byte quietLeft
}
Database db;

/* rules.go: voucher, for the first witness. Of its unpublished floors, it keeps any one. */
typedef Voucher { byte epoch; byte floor; byte vouchesLeft; byte pending; byte unsafeLeft }
Voucher w;

/* The second and third witnesses are outlines. An outline has a vouch running unless its
 * published floor contradicts that, which is all that the search with one witness allows. */
typedef Outline { byte epoch; byte floor }
Outline o[2];

/* The process that loses the first URL. No other witness's grace ever ends, which only lets it vouch more. */
Voucher replaced;
byte replacedGraceLeft;
bool takenOver;

/* client.go: Client */
typedef Reader { byte epoch; byte expiry; byte leaseLeft; byte graceLeft; byte vouchLeft }
Reader r;

/* renew.go: the renewal that is under way */
mtype = { idle, visible, durable, logRead };
typedef Renewal { mtype step = idle; byte epoch; byte expiry; byte leaseLeft; byte graceLeft }
Renewal n;

/* confirm/snapshot.go. The hold needs no copy, since nothing extends it. */
typedef Snapshot { byte epoch; Leaseholder reader }
Snapshot s;
bool confirmed;

#if TIMES == 2
#define AT_ANY_TIME(step, i) step(i, 1) step(i, 2)
#else
#define AT_ANY_TIME(step, i) step(i, 1) step(i, 2) step(i, 3)
#endif

/* voucher.vouch */
#define VOUCHES(x) ( \
    r.epoch != 0 && ( \
    OMIT == 4 && x.epoch == 0 || \
    OMIT == 5 && x.epoch != 0 && x.epoch != r.epoch || \
    x.epoch == r.epoch && r.expiry > x.floor))

#define AHEAD(x, e, time) (x.epoch > e || x.epoch == e && x.floor >= time)

/* How many witnesses have a vouch running, and how many lockstep.refused counts. */
#define FIRST_REFUSES(e) (db.floor >= e && UNLESS_OMITTED(10, db.quietLeft == 0))
#if WITNESSES == 1
#define VOUCHING (r.vouchLeft > 0)
#define REFUSING(e) FIRST_REFUSES(e)
#else
#define VOUCHING ((r.vouchLeft > 0) + !AHEAD(o[0], r.epoch, r.expiry) + !AHEAD(o[1], r.epoch, r.expiry))
#define REFUSING(e) (FIRST_REFUSES(e) + AHEAD(o[0], db.epoch, e) + AHEAD(o[1], db.epoch, e))
#endif

/* serveUntil */
#define SERVES (r.leaseLeft > 0 || 2 * VOUCHING > WITNESSES && UNLESS_OMITTED(7, r.graceLeft > 0))

/* lockstep.refused and lockstep.wait_for */
#define REFUSED(e) (db.epoch == s.epoch && (OMIT == 8 -> 4 : 2) * REFUSING(e) > WITNESSES)
#define READER_PASSED (s.reader.graceLeft == 0 || s.reader.leaseLeft == 0 && REFUSED(s.reader.expiry))
#define HOLD_PASSED (s.epoch == 1 || db.hold.graceLeft == 0 || db.hold.leaseLeft == 0 && UNLESS_OMITTED(9, REFUSED(db.hold.expiry)))

#define DOWN(left) left = (left > 0 -> left - 1 : 0)
#define COUNT_DOWN(x) DOWN(x.leaseLeft); DOWN(x.graceLeft)
#define SET(x, e, lease, grace) x.expiry = e; x.leaseLeft = lease; x.graceLeft = grace

inline endRenewal() { n.step = idle; n.epoch = 0; SET(n, 0, 0, 0) }

/* Clears what no later step reads, so that the search meets fewer states. */
inline forget() {
    if :: confirmed || s.epoch == db.epoch -> db.reader.leaseLeft = 0; db.reader.graceLeft = 0 :: else fi;
    if
    :: confirmed ->
        s.epoch = 0; SET(s.reader, 0, 0, 0); SET(db.hold, 0, 0, 0); db.holderGraceLeft = 0; db.quietLeft = 0;
        w.vouchesLeft = 0; w.pending = 0; w.unsafeLeft = 0
    :: else
    fi;
    if :: s.reader.graceLeft == 0 -> s.reader.expiry = 0 :: else fi;
    if :: replacedGraceLeft == 0 && OMIT != 11 -> replaced.epoch = 0; replaced.floor = 0 :: else fi;
    if :: n.step == visible && n.epoch != db.epoch && OMIT != 13 -> SET(n, 0, 0, 0) :: else fi;
    skip
}

/* lockstep.enrol gives a row a lease and no grace. */
#define ENROL(unused, now) \
    :: d_step { db.reader.expiry == 0 -> SET(db.reader, now, LEASE, LEASE); forget() }

/* lockstep.renew. The reader counts from here, and in truth from earlier. */
#define WRITE_HEARTBEAT(now) SET(db.reader, (OMIT == 15 -> now : MAX(db.reader.expiry, now)), LEASE, GRACE); forget()

#ifdef STEPWISE
/* A heartbeat goes to the primary, or to the fenced one, whose roster nobody else reads. */
#define HEARTBEAT(unused, now) \
    :: d_step { n.step == idle && db.reader.expiry != 0 -> \
        WRITE_HEARTBEAT(now); n.step = visible; n.epoch = db.epoch; SET(n, db.reader.expiry, LEASE, GRACE) } \
    :: d_step { n.step == idle && db.epoch == 2 && r.epoch == 1 -> \
        n.step = visible; n.epoch = 1; SET(n, MAX(r.expiry, now), LEASE, GRACE); forget() }
#else
/* To spare states, a renewal fails after its heartbeat or is done in the same step. */
#define HEARTBEAT(unused, now) \
    :: d_step { db.reader.expiry != 0 -> WRITE_HEARTBEAT(now) } \
    :: d_step { db.reader.expiry != 0 && db.revokedIn == 0 -> \
        WRITE_HEARTBEAT(now); r.epoch = db.epoch; SET(r, db.reader.expiry, LEASE, GRACE) }
#endif

/* newVoucher */
inline start() { w.epoch = 0; w.floor = 0; w.pending = 0; w.unsafeLeft = 0; w.vouchesLeft = (OMIT == 3 -> 0 : LEASE); forget() }

#ifdef TAKEOVER
#define TO_BE_REPLACED (!takenOver)
#else
#define TO_BE_REPLACED false
#endif

/* voucher.hear, of a durable heartbeat. A floor never goes back, in a process or at a URL. */
inline hear(now) {
    if :: w.epoch != db.epoch -> w.epoch = db.epoch; w.floor = 0; w.pending = 0; w.unsafeLeft = 0 :: else fi;
    if :: TO_BE_REPLACED -> db.holderGraceLeft = GRACE; replacedGraceLeft = GRACE :: else fi;
    w.floor = MAX(w.floor, MAX(db.floor, now))
}

#define HAS_ROW (!TO_BE_REPLACED || db.holderEnrolled)
#define HEAR(unused, now) \
    :: d_step { HAS_ROW -> hear(now); forget() } \
    :: d_step { HAS_ROW -> hear(now); w.pending = w.floor; w.unsafeLeft = w.vouchesLeft; forget() }

/* An outline's only step is to publish. The two are alike, so the first may as well be ahead. */
#define PUBLISH(i, now) \
    :: d_step { !AHEAD(o[i], db.epoch, now) && (i == 0 || AHEAD(o[0], db.epoch, now)) -> o[i].epoch = db.epoch; o[i].floor = now }

active proctype fleet() {
    byte vouching; /* as in lockstep.take_url */
end:
    do
    :: d_step { /* a tick */
        COUNT_DOWN(db.reader); COUNT_DOWN(db.hold); COUNT_DOWN(r); COUNT_DOWN(n); COUNT_DOWN(s.reader);
        DOWN(db.holderGraceLeft); DOWN(db.quietLeft); DOWN(replacedGraceLeft);
        DOWN(r.vouchLeft); DOWN(w.vouchesLeft); DOWN(w.unsafeLeft); forget() }
    :: d_step { /* lockstep.begin_epoch. The lowest expiry is the easiest to refuse. */
        db.epoch == 1 -> db.epoch = 2; SET(db.reader, 0, 0, 0); SET(db.hold, 1, LEASE, GRACE);
        db.holderEnrolled = false; db.holderGraceLeft = 0; db.floor = 0; forget() }
#if OMIT == 14 /* The database's clock steps past the expiry, and is believed. */
    :: d_step { db.reader.leaseLeft = 0 }
#endif

    AT_ANY_TIME(ENROL, 0)
    AT_ANY_TIME(HEARTBEAT, 0)
#ifdef STEPWISE
    :: d_step { /* No commit of a fenced primary completes. */
        n.step == visible && UNLESS_OMITTED(13, n.epoch == db.epoch) -> n.step = durable;
        r.expiry = (OMIT == 6 -> n.expiry : r.expiry); r.epoch = (OMIT == 6 -> n.epoch : r.epoch) }
    :: d_step { n.step == durable && (db.revokedIn == 0 || db.revokedIn > n.epoch) -> n.step = logRead }
    :: d_step { n.step == logRead -> r.epoch = n.epoch; SET(r, n.expiry, n.leaseLeft, n.graceLeft); endRenewal() }
    :: d_step { n.step != idle -> endRenewal() }
#endif

    AT_ANY_TIME(HEAR, 0)
    :: d_step { /* voucher.publish */
        w.pending != 0 && w.epoch == db.epoch && UNLESS_OMITTED(1, w.unsafeLeft == 0) ->
        db.floor = MAX(db.floor, (OMIT == 2 -> TIMES : w.pending)); w.pending = 0; w.unsafeLeft = 0 }
    :: d_step { VOUCHES(w) && (!TO_BE_REPLACED || replacedGraceLeft > 0) -> r.vouchLeft = LEASE; w.vouchesLeft = LEASE; forget() }
    :: d_step { start() } /* also after a kill, when the successor has a proof and so sets no quiet */
#if OMIT == 16 /* A copy of the reader's folder passes for a proof. */
    :: d_step { s.reader.expiry != 0 && db.epoch == s.epoch -> SET(s.reader, 0, 0, 0) }
#else /* retirePredecessors. What is left is a new reader. */
    :: d_step { r.epoch = 0; SET(r, 0, 0, 0); r.vouchLeft = 0; endRenewal(); SET(s.reader, 0, 0, 0); SET(db.reader, 0, 0, 0); forget() }
#endif
#if WITNESSES == 3
    AT_ANY_TIME(PUBLISH, 0)
    AT_ANY_TIME(PUBLISH, 1)
#endif

#ifdef TAKEOVER
    :: d_step { !takenOver && !db.holderEnrolled -> db.holderEnrolled = true; db.holderGraceLeft = LEASE; forget() }
    :: d_step { /* lockstep.take_url */
        !takenOver && w.epoch != 0 -> takenOver = true; replaced.epoch = w.epoch; replaced.floor = w.floor;
        vouching = (OMIT == 12 && db.holderEnrolled -> db.holderGraceLeft : MAX(db.holderGraceLeft, db.hold.graceLeft));
        db.quietLeft = (vouching > 0 && OMIT != 17 -> vouching + LEASE : 0);
        db.holderEnrolled = false; db.holderGraceLeft = 0; vouching = 0; start() }
    :: d_step { takenOver && VOUCHES(replaced) && UNLESS_OMITTED(11, replacedGraceLeft > 0) -> r.vouchLeft = LEASE }
#endif

    :: d_step { /* A confirmation that outlives its epoch may take a new snapshot. */
        s.epoch != db.epoch && !confirmed -> db.revokedIn = (db.revokedIn == 0 -> db.epoch : db.revokedIn);
        s.epoch = db.epoch; SET(s.reader, db.reader.expiry, db.reader.leaseLeft, db.reader.graceLeft); forget() }
    :: d_step { s.epoch != 0 && !confirmed && READER_PASSED && HOLD_PASSED -> confirmed = true; forget() }

#if defined(CAN_SERVE) /* These two are meant to be reached. */
    :: d_step { SERVES && r.leaseLeft == 0 && r.graceLeft == 1 -> assert(false) }
#elif defined(CAN_PASS)
    :: d_step { confirmed && r.graceLeft > 0 -> assert(false) }
#else
    :: d_step { confirmed && SERVES -> assert(false) }
#endif
    od
}
