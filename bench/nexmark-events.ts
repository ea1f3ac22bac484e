/** An auction site's events, in Nexmark's mix: of every 50, 1 person, 3 auctions and 46 bids. */

export interface Person {
  readonly type: "person";
  readonly id: number;
  readonly name: string;
  readonly state: string;
  readonly at: number;
}

export interface Auction {
  readonly type: "auction";
  readonly id: number;
  readonly seller: number;
  readonly category: number;
  readonly at: number;
}

export interface Bid {
  readonly type: "bid";
  readonly auction: number;
  readonly bidder: number;
  readonly price: number;
  readonly extra: string;
  readonly at: number;
}

export type SiteEvent = Person | Auction | Bid;

const STATES = ["AZ", "CA", "ID", "OR", "WA", "WY"];
const START_MS = Date.UTC(2026, 0, 1);
const EVENTS_PER_SECOND = 5000;

export function generateEvents(howMany: number): SiteEvent[] {
  let seed = 1;
  const below = (limit: number): number => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor((seed / 2 ** 32) * limit);
  };
  /** Half go to one that is popular just now, and the rest to any recent one. */
  const oneOf = (total: number, recent: number): number =>
    below(2) === 0
      ? Math.floor((total - 1) / 100) * 100
      : total - 1 - below(Math.min(total, recent));

  let people = 0;
  let auctions = 0;
  return Array.from({ length: howMany }, (_, index): SiteEvent => {
    const at = START_MS + Math.floor((index * 1000) / EVENTS_PER_SECOND);
    if (index % 50 === 0) {
      const id = people++;
      return { type: "person", id, name: `person ${id}`, state: STATES[below(6)] ?? "", at };
    }
    if (index % 50 <= 3) {
      return {
        type: "auction",
        id: auctions++,
        seller: oneOf(people, 1000),
        category: 10 + below(5),
        at,
      };
    }
    const [auction, bidder] = [oneOf(auctions, 100), oneOf(people, 1000)];
    return {
      type: "bid",
      auction,
      bidder,
      price: 100 + below(1e8),
      extra: `${below(1e9)}`.repeat(6),
      at,
    };
  });
}
