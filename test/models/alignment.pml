/*
 * Two sources backfill the same span of time into one step, and one is twice as dense as the other.
 * A third has long been idle, and may get one event at any time.
 *
 * A source decides from advice, which it renews when it likes, so the advice may be of any age.
 * It is held if it leads the slowest peer by more than ALLOWANCE events and the receiver is full,
 * or if a peer is idle and much of its own output is unread.
 *
 * The step starts out just woken, so that nothing is conceded for an idle source until the cap
 * lifts, at any time. After that its news of idle sources is always fresh: idleness.pml has the
 * rest. Sizes are in events, and a batch is one event.
 *
 * Left out: several steps, chained shuffles, and letting go before the hub's retention ends.
 *
 * MUTANT names one rule to break.
 */
#include "common.pml"

#define NEVER_HOLD 1
#define HOLD_THE_SLOWEST 2
#define WAIT_FOR_IDLE_PEERS 3
#define ADVICE_KEPT_WHILE_HELD 4
#define UNREAD_NOT_COUNTED_AS_STATE 5
#define NO_LIMIT_ON_UNREAD 6
#define IDLE_WITHOUT_ASKING_THE_HUB 7
#define IDLE_PEER_IGNORED_UNDER_THE_CAP 8
#define NO_MUTANT 0
#ifndef MUTANT
#define MUTANT NO_MUTANT
#endif

hidden byte promise_everything_is_read = 1, promise_state_is_bounded = 2;

#ifndef EVENTS
#define EVENTS 8 /* in the dense source */
#endif
#define SOURCES 3
#define ALLOWANCE 1
#define FULL 1
#define MUCH_UNREAD 1

/* The most events of one source that the step may hold. It does not grow with EVENTS. */
#define BOUND 4

#define timeAt(source, position) ((position) * (source == 0 -> 1 : 2))
#define eventsUpTo(source, time) ((time) / (source == 0 -> 1 : 2))
#define eventsAfter(source, position, time) (position - min(position, eventsUpTo(source, time)))
#define heldOf(source) eventsAfter(source, taken[source], watermark)

typedef Advice { byte slowest; bool isPeerIdle; byte stateSize; byte taken }

byte hubEnd[SOURCES], sent[SOURCES], taken[SOURCES];
bool claims[SOURCES];
Advice advice[SOURCES];
byte watermark;
bool isCapped = true;
chan shuffleHub = [2 * EVENTS] of { byte }; /* who sent each unread chunk */

hidden byte peer, least, input;

#define isIdle(source) (claims[source] && sent[source] == hubEnd[source])
#define seemsIdle(source) \
  (MUTANT == IDLE_WITHOUT_ASKING_THE_HUB -> claims[source] : isIdle(source))

/* Under the cap an idle peer still holds the watermark, so it must hold the sources too. */
#define setsThePace(source) \
  (!seemsIdle(source) || MUTANT == WAIT_FOR_IDLE_PEERS || \
   isCapped && MUTANT != IDLE_PEER_IGNORED_UNDER_THE_CAP)

#define unread(source) (sent[source] - advice[source].taken)
#define isAhead(source) \
  (MUTANT == HOLD_THE_SLOWEST || \
   eventsAfter(source, sent[source], advice[source].slowest) > ALLOWANCE)
#define isReceiverFull(source) \
  (advice[source].stateSize + (MUTANT == UNREAD_NOT_COUNTED_AS_STATE -> 0 : unread(source)) > FULL)
#define isHeld(source) \
  (MUTANT != NEVER_HOLD && \
   (isAhead(source) && isReceiverFull(source) || \
    MUTANT != NO_LIMIT_ON_UNREAD && advice[source].isPeerIdle && unread(source) > MUCH_UNREAD))

inline settle() {
  least = UNBOUNDED; input = UNBOUNDED;
  for (peer : 0 .. SOURCES - 1) { when(!isIdle(peer), lower(least, timeAt(peer, sent[peer]))) }
  for (peer : 0 .. SOURCES - 1) {
    if
    :: isIdle(peer) && taken[peer] == sent[peer] && !isCapped ->
       lower(input, max(timeAt(peer, taken[peer]), min(least, EVENTS)))
    :: else -> lower(input, timeAt(peer, taken[peer]))
    fi
  }
  raise(watermark, input);
  for (peer : 0 .. SOURCES - 1) { check(promise_state_is_bounded, heldOf(peer) <= BOUND) }
  skip /* a d_step may not end in a loop */
}

#define paceOf(me, source) \
  (source != me && setsThePace(source) -> timeAt(source, sent[source]) : UNBOUNDED)
#define slowestPeer(me) min(paceOf(me, (1 - me)), paceOf(me, 2))
#define hasIdlePeer(me) (seemsIdle((1 - me)) || seemsIdle(2))
#define STATE_SIZE min(heldOf(0) + heldOf(1) + heldOf(2), FULL + 1)
#define isAdviceStale(me) \
  (advice[me].slowest != slowestPeer(me) || advice[me].isPeerIdle != hasIdlePeer(me) || \
   advice[me].stateSize != STATE_SIZE || advice[me].taken != taken[me])

/* Every move changes something, so `timeout` means that the pipeline has stopped for good. */
proctype sourceShard(byte me) {
end:
  do
  :: d_step {
       sent[me] < hubEnd[me] && !isHeld(me);
       sent[me]++; claims[me] = false; shuffleHub!me
     }
  :: d_step { sent[me] == hubEnd[me] && !claims[me] -> claims[me] = true; settle() }
  :: d_step { shuffleHub?eval(me) -> taken[me]++; settle() }
  :: d_step {
       me < 2 && sent[me] < hubEnd[me] && isAdviceStale(me) &&
       !(MUTANT == ADVICE_KEPT_WHILE_HELD && isHeld(me));
       advice[me].slowest = slowestPeer(me); advice[me].isPeerIdle = hasIdlePeer(me);
       advice[me].stateSize = STATE_SIZE; advice[me].taken = taken[me]
     }
  od
}

init {
  atomic {
    hubEnd[0] = EVENTS; hubEnd[1] = EVENTS / 2; claims[2] = true;
    run sourceShard(0); run sourceShard(1); run sourceShard(2)
  }
  do
  :: d_step { isCapped -> isCapped = false; settle() }
  :: d_step { hubEnd[2] == 0 -> hubEnd[2] = 1 }
  :: timeout -> break
  od;
  check(promise_everything_is_read,
        taken[0] == hubEnd[0] && taken[1] == hubEnd[1] && taken[2] == hubEnd[2])
}
