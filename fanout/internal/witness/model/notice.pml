/* The rules of ../announce.go and ../board.go, for Spin. ./check runs it.
 *
 * One reader has lost Postgres and serves on vouches, while one notice is announced to three
 * witnesses. Every step may come at any time or never. A vouch counts from when it was asked
 * for, so one whose reply is late is only shorter.
 *
 * Left out are a reader that holds a lease, and a takeover. Announce names the first, and
 * does not count on a witness of the second. */

#ifndef OMIT
#define OMIT 0 /* 18 to 21 leave out a rule, in the order of integration/coherence/flaws_test.go */
#endif

bool held[3];
byte vouchLeft[3];
bool enforced; /* by the reader */

mtype = { lodging, waiting, announced };
mtype step = lodging;
bool took[3];
byte waitLeft;

bool stored, confirmed;

#define DOWN(left) left = (left > 0 -> left - 1 : 0)
#define SERVES ((vouchLeft[0] > 0) + (vouchLeft[1] > 0) + (vouchLeft[2] > 0) >= 2)

/* Once a confirmation has passed the reader, no majority vouches for it: see witness.pml. */
#define WITNESS(i) \
    :: d_step { !took[i] -> held[i] = true; took[i] = true } \
    :: d_step { !confirmed -> vouchLeft[i] = LEASE; enforced = enforced || held[i] && OMIT != 19 } \
    :: d_step { confirmed || stored && OMIT == 21 -> held[i] = false }

active proctype fleet() {
end:
    do
    :: d_step { DOWN(vouchLeft[0]); DOWN(vouchLeft[1]); DOWN(vouchLeft[2]); DOWN(waitLeft) }
    WITNESS(0)
    WITNESS(1)
    WITNESS(2)
    :: d_step { step == lodging && took[0] + took[1] + took[2] >= (OMIT == 18 -> 1 : 2) ->
        step = waiting; waitLeft = (OMIT == 20 -> LEASE - 1 : LEASE) }
    :: d_step { step == waiting && waitLeft == 0 -> step = announced }
    :: d_step { stored = true }
    :: d_step { stored && !SERVES -> confirmed = true }
    :: d_step { step == announced && SERVES && !enforced -> assert(false) }
    od
}
