import { count, first, hopping, session, topK, tumbling } from "../src/index.js";
import type { Stream } from "../src/index.js";
import type { Auction, Bid, Person, SiteEvent } from "./nexmark-events.js";

/** Each query twice: as a pipeline, and as plain code over an array that checks it. */
export interface Query {
  readonly name: string;
  steps(events: Stream<SiteEvent>): Stream<unknown>;
  expected(events: readonly SiteEvent[]): unknown[];
}

const WINDOW_MS = 10_000;
const LOCAL = { partitioned: true };

const isBid = (event: SiteEvent): event is Bid => event.type === "bid";
const isLocalPerson = (event: SiteEvent): event is Person =>
  event.type === "person" && ["OR", "ID", "CA"].includes(event.state);
const isInCategory = (event: SiteEvent): event is Auction =>
  event.type === "auction" && event.category === 10;
const isWatched = (bid: Bid): boolean => bid.auction % 123 === 0;
const inEuros = (bid: Bid): Bid => ({ ...bid, price: bid.price * 0.908 });
const personOf = (event: SiteEvent): number | null =>
  event.type === "person" ? event.id : event.type === "auction" ? event.seller : null;
const startOf = (at: number, hopMs = WINDOW_MS): number => Math.floor(at / hopMs) * hopMs;

function groups<T, K>(items: readonly T[], keyOf: (item: T) => K): [K, T[]][] {
  const byKey = new Map<K, T[]>();
  for (const item of items) {
    const group = byKey.get(keyOf(item)) ?? [];
    byKey.set(keyOf(item), group);
    group.push(item);
  }
  return [...byKey];
}

const greatest = (values: number[]): number => values.reduce((a, b) => Math.max(a, b));

export const QUERIES: readonly Query[] = [
  {
    name: "q0, pass through",
    steps: (events) => events.filter(isBid),
    expected: (events) => events.filter(isBid),
  },
  {
    name: "q1, currency conversion",
    steps: (events) => events.filter(isBid).map(inEuros),
    expected: (events) => events.filter(isBid).map(inEuros),
  },
  {
    name: "q2, selection",
    steps: (events) =>
      events
        .filter(isBid)
        .filter(isWatched)
        .map((bid) => [bid.auction, bid.price]),
    expected: (events) =>
      events
        .filter(isBid)
        .filter(isWatched)
        .map((bid) => [bid.auction, bid.price]),
  },
  {
    // Nexmark's join has no bound. An hour is longer than the whole input.
    name: "q3, local item suggestion",
    steps: (events) =>
      events
        .filter(isInCategory)
        .keyBy((auction) => auction.seller, LOCAL)
        .join(
          "sellers",
          events.filter(isLocalPerson).keyBy((person) => person.id, LOCAL),
          { within: "1h" },
        )
        .map(({ left, right }) => [right.name, right.state, left.id]),
    expected(events: readonly SiteEvent[]): unknown[] {
      const people = new Map(events.filter(isLocalPerson).map((person) => [person.id, person]));
      return events.filter(isInCategory).flatMap(({ id, seller }) => {
        const person = people.get(seller);
        return person ? [[person.name, person.state, id]] : [];
      });
    },
  },
  {
    name: "q5, hot items",
    steps: (events) =>
      events
        .filter(isBid)
        .keyBy((bid) => bid.auction, LOCAL)
        .window(hopping(WINDOW_MS, 2000))
        .aggregate("bids", { bids: count() })
        .keyBy((row) => row.windowStart, LOCAL)
        .window(tumbling(2000))
        .aggregate("hottest", { top: topK((row) => row, 1, { by: (row) => row.bids }) })
        .map(({ key, top }) => [key.getTime(), top?.[0]?.bids]),
    expected(events: readonly SiteEvent[]): unknown[] {
      const hits = events
        .filter(isBid)
        .flatMap(({ at, auction }) =>
          [0, 1, 2, 3, 4].map((back) => ({ start: startOf(at, 2000) - back * 2000, auction })),
        );
      return groups(hits, (hit) => hit.start).map(([start, inWindow]) => [
        start,
        greatest(groups(inWindow, (hit) => hit.auction).map(([, bids]) => bids.length)),
      ]);
    },
  },
  {
    name: "q7, highest bid",
    steps: (events) =>
      events
        .filter(isBid)
        .keyBy(() => "all", LOCAL)
        .window(tumbling(WINDOW_MS))
        .aggregate("highest", { top: topK((bid) => bid, 1, { by: (bid) => bid.price }) })
        .map(({ top }) => top?.[0]),
    expected: (events) =>
      groups(events.filter(isBid), (bid) => startOf(bid.at)).map(([, bids]) =>
        bids.reduce((best, bid) => (bid.price > best.price ? bid : best)),
      ),
  },
  {
    name: "q8, new sellers",
    steps: (events) =>
      events
        .filter((event) => !isBid(event))
        .keyBy(personOf, LOCAL)
        .window(tumbling(WINDOW_MS))
        .aggregate("activity", {
          name: first((event) => (event.type === "person" ? event.name : null)),
          auctions: count((event) => (event.type === "auction" ? 1 : null)),
        })
        .filter(({ name, auctions }) => name !== null && auctions > 0)
        .map(({ key, name, windowStart }) => [key, name, windowStart.getTime()]),
    expected(events: readonly SiteEvent[]): unknown[] {
      const idOf = (event: SiteEvent): string => `${personOf(event)} ${startOf(event.at)}`;
      const sellers = new Set(events.filter((event) => event.type === "auction").map(idOf));
      return events.flatMap((event) =>
        event.type === "person" && sellers.has(idOf(event))
          ? [[event.id, event.name, startOf(event.at)]]
          : [],
      );
    },
  },
  {
    name: "q11, user sessions",
    steps: (events) =>
      events
        .filter(isBid)
        .keyBy((bid) => bid.bidder, LOCAL)
        .window(session(WINDOW_MS))
        .aggregate("sessions", { bids: count() })
        .map(({ key, windowStart, bids }) => [key, windowStart.getTime(), bids]),
    expected: (events) =>
      groups(events.filter(isBid), (bid) => bid.bidder).flatMap(([bidder, bids]) => {
        const sessions: [bidder: number, start: number, bids: number][] = [];
        bids.forEach(({ at }, index) => {
          const open = sessions.at(-1);
          if (open && at - (bids[index - 1]?.at ?? 0) <= WINDOW_MS) open[2]++;
          else sessions.push([bidder, at, 1]);
        });
        return sessions;
      }),
  },
];
