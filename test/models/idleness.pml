/*
 * Source shards shuffle to a step with windows, which must go on without the silent ones.
 * With MIDDLES=2 they shuffle to two shards with windows, whose rows are shuffled to that step.
 *
 * A commit is one move, since the log makes it so. A chunk arrives at any time after its commit,
 * and any number of times, but its first copy never overtakes that of an earlier chunk.
 * The last step gathers news one read at a time, and anything may happen between two of them, or
 * before the news is used. A middle shard gathers and uses its news in one move.
 *
 * Left out: clock skew, joins, steps in the source's own stage, expiry, and added partitions.
 *
 * MUTANT names one rule to break. Two rules have no mutant, since no promise here depends on them:
 * that a later chunk voids a claim, and that there is no cap when every source is silent.
 */
#include "common.pml"
#include "hubs.pml"

#define NO_DEDUPE 1
#define MARK_BEFORE_ITS_CHUNK 2
#define CLAIM_BEFORE_ITS_CHUNK 3
#define HUB_NOT_ASKED 4
#define HUB_ASKED_FIRST 5
#define SILENT_AT_ONCE 6
#define CONCESSION_FROM_LATER_CHUNKS 7
#define NO_CONCESSION 8
#define NO_CAP 9
#define NO_WATERMARK_BEFORE_WAKE 10
#define ONLY_FIRST_EVENT_WAKES 11
#define WAKE_AGED_AT_COMMIT 12
#define WAKE_BY_ITS_OWN_TIMEOUT 13
#define NO_IDLE_TIME 14
#define IDLE_TIME_UNTIL_COMMIT 15
#define ASK_TIMED_AT_ITS_END 16
#define MIDDLE_CLAIM_NOT_CHECKED 17
#define MIDDLE_CLAIMS_WITH_ROWS_LEFT 18
#define MIDDLE_CLAIMS_UNCONFIRMED 19
#define IDLE_TIME_COUNTED_TWICE 20
#define NO_MUTANT 0
#ifndef MUTANT
#define MUTANT NO_MUTANT
#endif

hidden byte promise_no_false_silence = 1, promise_fresh_timeout = 2, promise_every_event_once = 3,
            promise_quiet_windows_close = 4, promise_empty_partition_holds_nothing = 5;

#ifndef MIDDLES
#define MIDDLES 0
#endif

/* Senders are the sources and then the middle shards. Receivers are those and then the last. */
#define SENDERS (SOURCES + MIDDLES)
#define RECEIVERS (MIDDLES + 1)
#define LAST MIDDLES
#define firstSenderTo(r) (r == LAST && MIDDLES > 0 -> SOURCES : 0)
#define lastSenderTo(r) (r == LAST -> SENDERS - 1 : SOURCES - 1)

/* The last step's windows end later than the middle ones, so that it too counts idle time. */
#define windowEnd(r, id) (event[id].time + (r == LAST -> 4 : 2))
/* A middle shard's row is dated at the last moment of its window. */
#define timeAt(r, id) (event[id].time + (r == LAST && MIDDLES > 0 -> 1 : 0))
#define has(set, member) ((set >> (member)) & 1)

typedef Summary {
  byte watermark; byte lastChunk[RECEIVERS];
  bool claims; byte since; byte through;
  byte wakeAt; byte beforeWake
}
typedef Chunk { short events; byte watermark } /* a set of events, as bits */
typedef Link { Chunk chunk[EVENTS]; byte taken; byte heard }
typedef Receiver { Link from[SENDERS]; byte watermark; short open }
typedef News { Summary read[SENDERS]; byte end[SOURCES]; byte askedAt }

Summary summary[SENDERS];
Receiver receiver[RECEIVERS];
News news;
hidden News middleNews;

/* Only the checks read these. */
short underWay;     /* the events in chunks that have not been taken */
byte restedMiddles; /* those that have had all their input, and news from much later */
bool isOwedAllRows;
byte owedWatermark;

/* Scratch values, which mean nothing between two moves. */
hidden byte peer, ancestor, dest, silentSet, allEnds, least, greatest, latestSince, cap, counted,
            input, isAllSilent, lastDue, isDrained;
hidden short records, closed;

inline copySummary(to, sender) {
  to.watermark = summary[sender].watermark;
  for (dest : 0 .. RECEIVERS - 1) { to.lastChunk[dest] = summary[sender].lastChunk[dest] }
  to.claims = summary[sender].claims;
  to.since = summary[sender].since; to.through = summary[sender].through;
  to.wakeAt = summary[sender].wakeAt; to.beforeWake = summary[sender].beforeWake
}

inline send(sender, target, set, mark) {
  receiver[target].from[sender].chunk[summary[sender].lastChunk[target]].events = set;
  receiver[target].from[sender].chunk[summary[sender].lastChunk[target]].watermark = mark;
  summary[sender].lastChunk[target]++;
  underWay = underWay | set
}

inline forgetExcuses() { event[id].excuse = 0; event[id].freshExcuse = 0 }

/* A source evaluates its next event. The record goes to receiver r, or with ELSEWHERE to none. */
#define ELSEWHERE UNBOUNDED
inline evaluateEvent(source, r) {
  id = idOf(source, summary[source].through);
  if
  :: summary[source].through == 0 || MUTANT != ONLY_FIRST_EVENT_WAKES &&
     event[id].enqueuedAt >= event[id - 1].enqueuedAt +
       (MUTANT == WAKE_BY_ITS_OWN_TIMEOUT -> timeoutOf(source) : TIMEOUT) ->
     summary[source].wakeAt = event[id].enqueuedAt;
     summary[source].beforeWake = summary[source].watermark
  :: else -> skip
  fi;
  records = 1 << id;
  summary[source].watermark = event[id].time;
  summary[source].through++;
  summary[source].since = now;
  if
  :: r == ELSEWHERE -> forgetExcuses()
  :: else -> send(source, r, records, event[id].time)
  fi
}

/* Moves a step's watermark. A middle shard sends on the rows that this closes. */
inline advance(r, to) {
  raise(receiver[r].watermark, to);
  closed = 0;
  for (id : 0 .. IDS - 1) {
    when(has(receiver[r].open, id) && windowEnd(r, id) <= receiver[r].watermark,
         closed = closed | (1 << id))
  }
  receiver[r].open = receiver[r].open & ~closed;
#if MIDDLES > 0
  if
  :: r != LAST ->
     when(closed != 0, send(SOURCES + r, LAST, closed, receiver[r].watermark));
     summary[SOURCES + r].watermark = receiver[r].watermark;
     summary[SOURCES + r].claims = false;
     summary[SOURCES + r].since = 0; summary[SOURCES + r].through = 0
  :: else -> skip
  fi
#endif
}

inline takeChunk(r, sender, index) {
  for (id : 0 .. IDS - 1) {
    if
    :: has(receiver[r].from[sender].chunk[index].events, id) ->
       check(promise_every_event_once, has(underWay, id));
       underWay = underWay & ~(1 << id);
       if
       :: timeAt(r, id) < receiver[r].watermark ->
          check(promise_no_false_silence, receiver[r].watermark <= event[id].excuse);
          check(promise_fresh_timeout, receiver[r].watermark <= event[id].freshExcuse)
       :: else -> receiver[r].open = receiver[r].open | (1 << id)
       fi;
       when(r == LAST || !has(receiver[r].open, id), forgetExcuses())
    :: else -> skip
    fi
  }
  receiver[r].from[sender].taken = index + 1;
  raise(receiver[r].from[sender].heard, receiver[r].from[sender].chunk[index].watermark);
  input = UNBOUNDED;
  for (peer : firstSenderTo(r) .. lastSenderTo(r)) { lower(input, receiver[r].from[peer].heard) }
  advance(r, input)
}

#define patienceWith(sender) (sender < SOURCES -> timeoutOf(sender) : timeoutOf(0))
#define hubsAgree(n, sender) \
  (MUTANT == HUB_NOT_ASKED || MUTANT == MIDDLE_CLAIM_NOT_CHECKED && sender >= SOURCES || \
   n.read[sender].through == (sender < SOURCES -> n.end[sender] : allEnds))
#define hasWaited(n, sender) \
  (MUTANT == SILENT_AT_ONCE || n.askedAt >= n.read[sender].since + patienceWith(sender))
#define ALL_SOURCES ((1 << SOURCES) - 1)

/* The most that may be conceded for a sender. It is that sender's idleTimeout that starts anew. */
inline findCap(n, sender) {
  cap = 0;
  for (ancestor : 0 .. SOURCES - 1) {
    if
    :: (MUTANT == WAKE_AGED_AT_COMMIT -> now : n.askedAt) >= n.read[ancestor].wakeAt +
       (MUTANT == WAKE_BY_ITS_OWN_TIMEOUT -> timeoutOf(ancestor) : patienceWith(sender)) ->
       raise(cap, n.read[ancestor].watermark)
    :: else -> when(MUTANT != NO_WATERMARK_BEFORE_WAKE, raise(cap, n.read[ancestor].beforeWake))
    fi
  }
  when(MUTANT == NO_CAP || (silentSet & ALL_SOURCES) == ALL_SOURCES, cap = UNBOUNDED)
}

#define hasNamedChunk(r, n, sender) (receiver[r].from[sender].taken >= n.read[sender].lastChunk[r])
#define hasLaterChunk(r, n, sender) (receiver[r].from[sender].taken > n.read[sender].lastChunk[r])

inline useNews(r, n) {
  allEnds = 0; silentSet = 0;
  for (peer : 0 .. SOURCES - 1) { allEnds = allEnds + n.end[peer] }
  for (peer : 0 .. lastSenderTo(r)) {
    when((peer < SOURCES || n.read[peer].claims) && hubsAgree(n, peer) && hasWaited(n, peer),
         silentSet = silentSet | (1 << peer))
  }

  least = UNBOUNDED; greatest = 0; latestSince = 0;
  for (peer : firstSenderTo(r) .. lastSenderTo(r)) {
    when(hasNamedChunk(r, n, peer) || MUTANT == MARK_BEFORE_ITS_CHUNK,
         raise(receiver[r].from[peer].heard, n.read[peer].watermark));
    when(!has(silentSet, peer), lower(least, n.read[peer].watermark));
    raise(greatest, n.read[peer].watermark);
    /* What was heard from a middle shard may include idle time that it has counted. */
    when(MUTANT == IDLE_TIME_COUNTED_TWICE, raise(greatest, receiver[r].from[peer].heard));
    raise(latestSince, n.read[peer].since)
  }

  input = UNBOUNDED; isAllSilent = true;
  for (peer : firstSenderTo(r) .. lastSenderTo(r)) {
    counted = receiver[r].from[peer].heard;
    if
    :: has(silentSet, peer) && (hasNamedChunk(r, n, peer) || MUTANT == CLAIM_BEFORE_ITS_CHUNK) &&
       !hasLaterChunk(r, n, peer) ->
       findCap(n, peer);
       if
       :: MUTANT == NO_CONCESSION -> skip
       :: MUTANT == CONCESSION_FROM_LATER_CHUNKS && least != UNBOUNDED -> counted = UNBOUNDED
       :: else -> lower(cap, (least == UNBOUNDED -> greatest : least)); raise(counted, cap)
       fi
    :: else -> isAllSilent = false
    fi;
    lower(input, counted)
  }

  lastDue = 0;
  if
  :: isAllSilent && greatest > 0 && MUTANT != NO_IDLE_TIME ->
     for (id : 0 .. IDS - 1) { when(has(receiver[r].open, id), raise(lastDue, windowEnd(r, id))) }
     lower(lastDue, greatest + (MUTANT == IDLE_TIME_UNTIL_COMMIT -> now : n.askedAt) - latestSince)
  :: else -> skip
  fi;
  raise(receiver[r].watermark, lastDue);
  advance(r, input)
}

inline findIfDrained(r) {
  isDrained = true;
  for (peer : 0 .. SOURCES - 1) { isDrained = isDrained && summary[peer].through == hub[peer].end }
  for (peer : firstSenderTo(r) .. lastSenderTo(r)) {
    isDrained = isDrained && receiver[r].from[peer].taken == summary[peer].lastChunk[r]
  }
}

/* Every source has been silent for long enough to close any window. */
inline findIfLongSilent(r) {
  findIfDrained(r);
  isDrained = isDrained && now == MUCH_LATER && FIRST_TIMEOUT != NEVER
}

#if MIDDLES > 0
inline tickMiddle(r) {
  for (peer : 0 .. SOURCES - 1) {
    copySummary(middleNews.read[peer], peer);
    middleNews.end[peer] = hub[peer].end
  }
  middleNews.askedAt = now;
  useNews(r, middleNews);
  if
  :: (isAllSilent || MUTANT == MIDDLE_CLAIMS_UNCONFIRMED) &&
     (receiver[r].open == 0 || MUTANT == MIDDLE_CLAIMS_WITH_ROWS_LEFT) ->
     summary[SOURCES + r].claims = true;
     summary[SOURCES + r].since = latestSince;
     summary[SOURCES + r].through = allEnds;
     /* The next step counts idle time from the same start, so the mark leaves it out. */
     summary[SOURCES + r].watermark = input
  :: else -> skip
  fi;
  findIfLongSilent(r);
  if
  :: isDrained ->
     check(promise_quiet_windows_close, receiver[r].open == 0);
     restedMiddles = restedMiddles | (1 << r)
  :: else -> skip
  fi
}
#endif

/*
 * Progress, as a debt that one round of news must pay. If all has been silent for long, the debt
 * is every row. If only source 0 has events, it is a watermark at each that is idleTimeout old.
 */
inline noteWhatIsOwed() {
  findIfLongSilent(LAST);
  isOwedAllRows = isDrained && restedMiddles == (1 << MIDDLES) - 1;
  for (id : 0 .. EVENTS - 1) {
    when(MIDDLES == 0 && hub[0].end == enqueued && id < summary[0].through &&
         now >= event[id].enqueuedAt + TIMEOUT, raise(owedWatermark, event[id].time))
  }
}

inline checkWhatIsOwed() {
  check(promise_quiet_windows_close, !isOwedAllRows || (receiver[LAST].open | underWay) == 0);
  findIfDrained(LAST);
  check(promise_empty_partition_holds_nothing,
        !isDrained || hub[0].end < enqueued || receiver[LAST].watermark >= owedWatermark)
}

inline forgetNews() {
  for (peer : 0 .. SENDERS - 1) {
    news.read[peer].watermark = 0; news.read[peer].claims = false;
    news.read[peer].since = 0; news.read[peer].through = 0;
    news.read[peer].wakeAt = 0; news.read[peer].beforeWake = 0;
    for (dest : 0 .. RECEIVERS - 1) { news.read[peer].lastChunk[dest] = 0 }
  }
  for (peer : 0 .. SOURCES - 1) { news.end[peer] = 0 }
  news.askedAt = 0; isOwedAllRows = false; owedWatermark = 0
}

/* A round of news is SENDERS reads and then SOURCES asks. */
#define ROUND (SENDERS + SOURCES)
#define FIRST_READ (MUTANT == HUB_ASKED_FIRST -> SOURCES : 0)
#define FIRST_ASK (MUTANT == HUB_ASKED_FIRST -> 0 : SENDERS)

active proctype lastStep() {
  byte call;
end:
  do
  :: d_step {
       call < ROUND;
       when(call == 0, noteWhatIsOwed());
       if
       :: call >= FIRST_READ && call < FIRST_READ + SENDERS ->
          copySummary(news.read[call - FIRST_READ], call - FIRST_READ)
       :: else ->
          when(call == FIRST_ASK || MUTANT == ASK_TIMED_AT_ITS_END, news.askedAt = now);
          news.end[call - FIRST_ASK] = hub[call - FIRST_ASK].end
       fi;
       call++
     }
  :: d_step { call == ROUND -> useNews(LAST, news); checkWhatIsOwed() }
  :: d_step { call == ROUND -> forgetNews(); call = 0 }
  :: d_step {
       call == 0 && now == TICKS;
       findIfDrained(0);
       when(isDrained, now = MUCH_LATER; renewExcuses())
     }
  od
}

/* Processes are numbered in the order in which they are declared, and two come before these. */
active [SOURCES] proctype sourceShard() {
  byte me = _pid - 2, r;
end:
  do
  :: atomic {
       summary[me].through < hub[me].end;
       if
       :: r = 0
       :: r = (MIDDLES > 1 -> 1 : ELSEWHERE)
       fi;
       d_step { evaluateEvent(me, r); r = 0 }
     }
  od
}

/* One for each pair of a sender and a receiver. */
active [SENDERS * RECEIVERS] proctype delivery() {
  byte sender = (_pid - 2 - SOURCES) % SENDERS, r = (_pid - 2 - SOURCES) / SENDERS, index;
#define TAKEN receiver[r].from[sender].taken
end:
  do
  :: atomic {
       summary[sender].lastChunk[r] > 0;
       do :: index < TAKEN && index + 1 < summary[sender].lastChunk[r] -> index++ :: break od;
       d_step {
         when(index >= TAKEN || MUTANT == NO_DEDUPE, takeChunk(r, sender, index));
         index = 0
       }
     }
  od
}

#if MIDDLES > 0
active proctype middleTicks() {
  do
  :: d_step { tickMiddle(0) }
#if MIDDLES > 1
  :: d_step { tickMiddle(1) }
#endif
  od
}
#endif
