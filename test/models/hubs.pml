/*
 * The clock, the source hubs, and what invariant 9 allows. Nothing here knows the protocol.
 *
 * A partition is quiet once nothing has been enqueued in it for its idleTimeout. Its EXCUSE is the
 * highest watermark that a step may have reached without hearing from it. That rises only while
 * the partition is quiet: to the greatest event time in any hub, plus, if all are quiet, the time
 * since the last event. Its FRESH EXCUSE is the same, but stands still for the partition's
 * idleTimeout after an event has ended a quiet spell of all the hubs.
 *
 * An event keeps the excuses that its partition had when it was enqueued. It may be late only at
 * a watermark that they cover, so nothing that happens after it is in its hub can make it late.
 *
 * Every event is on time by its own partition, watermarkDelay is 0, and a watermark of 0 is none.
 */
#ifndef SOURCES
#define SOURCES 2
#endif
#ifndef EVENTS
#define EVENTS 3 /* in all the hubs together */
#endif
#ifndef TIMES
#define TIMES 2 /* how many event times there are to choose from, whatever the clock says */
#endif
#ifndef TICKS
#define TICKS 2
#endif
#ifndef TIMEOUT
#define TIMEOUT 1
#endif
#ifndef FIRST_TIMEOUT
#define FIRST_TIMEOUT TIMEOUT /* or NEVER, for a source 0 that is never idle */
#endif
#define STRIDE (TICKS + 2) /* between event times, so that an event can leap past idle time */
#define NEVER 100
#define MUCH_LATER 40 /* where the clock ends, with no more events */
#define IDS (SOURCES * EVENTS)
#define idOf(source, position) (source * EVENTS + position)

#define timeoutOf(source) (source == 0 -> FIRST_TIMEOUT : TIMEOUT)
#define isQuiet(source) (now >= hub[source].lastAt + timeoutOf(source))

/* No more events will come. Values that are no longer needed are zeroed, to keep states few. */
#define isOver (enqueued == EVENTS || now == MUCH_LATER)

typedef Event { byte time; byte enqueuedAt; byte excuse; byte freshExcuse }
typedef Hub { byte end; byte lastAt; byte lastTime; byte excuse; byte freshExcuse }

byte now;
Hub hub[SOURCES];
Event event[IDS];
byte enqueued;
byte wokeAt; /* 0 if no quiet spell has ended */

hidden byte part, areAllQuiet, reach, lastEventAt, id;

inline renewExcuses() {
  areAllQuiet = true; reach = 0; lastEventAt = 0;
  for (part : 0 .. SOURCES - 1) {
    areAllQuiet = areAllQuiet && isQuiet(part);
    raise(reach, hub[part].lastTime);
    raise(lastEventAt, hub[part].lastAt)
  }
  when(areAllQuiet && reach > 0, reach = reach + now - lastEventAt);
  for (part : 0 .. SOURCES - 1) {
    when(isQuiet(part), raise(hub[part].excuse, reach));
    when(isQuiet(part) && (areAllQuiet || wokeAt == 0 || now >= wokeAt + timeoutOf(part)),
         raise(hub[part].freshExcuse, reach));
    when(isOver, hub[part].excuse = 0; hub[part].freshExcuse = 0; hub[part].lastAt = 0)
  }
  when(isOver, wokeAt = 0)
}

inline enqueue(into, eventTime) {
  renewExcuses();
  when(areAllQuiet, wokeAt = now);
  id = idOf(into, hub[into].end);
  event[id].time = eventTime;
  event[id].enqueuedAt = now;
  event[id].excuse = max(hub[into].excuse, eventTime);
  event[id].freshExcuse = max(hub[into].freshExcuse, eventTime);
  enqueued++;
  hub[into].end++; hub[into].lastAt = now; hub[into].lastTime = eventTime;
  renewExcuses()
}

active proctype world() {
  byte into, eventTime;
end:
  do
  :: d_step { now < TICKS -> now++; renewExcuses() }
  :: atomic {
       !isOver;
       do :: into < SOURCES - 1 -> into++ :: break od;
       eventTime = max(1, hub[into].lastTime);
       do :: eventTime <= (TIMES - 1) * STRIDE -> eventTime = eventTime + STRIDE :: break od;
       d_step { enqueue(into, eventTime); into = 0; eventTime = 0 }
     }
  od
}
