import fc from "fast-check";
import { count, pipeline } from "onceflow";
import { expect } from "vitest";
import { T0 } from "./storage-harness.js";

export const CHANGES = { emit: "changes", keyed: true };

/** What a reader makes of a log of changes, taken in order. */
export function resultOf(changes) {
  const rows = new Map();
  for (const { change, id, value } of changes) {
    if (change === "delete") rows.delete(id);
    else rows.set(id, value);
  }
  return [...rows.values()];
}

export const upsert = (key, value, previous?) => ({
  ...{ value, uid: `hub/0/${key}`, timeMs: T0, identity: { key, branch: "" } },
  previous: previous && { value: previous, timeMs: T0 },
});

export const deletion = (key, value) => ({ ...upsert(key, value), isDelete: true });

/**
 * Six results on three shards come, go and move among three keys, and earlier batches are written
 * again at random. After each write, each key must show the last row of those that hold it.
 */
export function checkHandovers(start, numRuns) {
  const small = (max) => fc.nat({ max });
  const change = fc.tuple(small(1), fc.option(small(2), { freq: 3 }));
  const step = fc.record({
    shard: small(2),
    changes: fc.uniqueArray(change, { minLength: 1, selector: ([result]) => result }),
    writer: small(1),
    resent: fc.array(fc.nat(), { maxLength: 2 }),
  });
  const steps = fc.array(step, { minLength: 8, maxLength: 14 });
  const property = fc.asyncProperty(steps, async (story) => {
    const { writers, read } = await start();
    const live = new Map();
    const sent = [];
    for (const [version, { shard, changes, writer, resent }] of story.entries()) {
      const rows = changes.flatMap(([n, id]) => {
        const name = `${shard}.${n}`;
        const before = live.get(name);
        live.delete(name);
        if (id === null) return before ? [deletion(name, before)] : [];
        live.set(name, { id, name, version });
        return [upsert(name, live.get(name), before)];
      });
      if (rows.length === 0) continue;
      rows.sort((a, b) => Number(b.isDelete ?? false) - Number(a.isDelete ?? false));
      const batch = { partition: String(shard), batchId: version + 1 };
      sent.push(await writers[writer].commit(rows, batch));
      const shown = new Map([...live.values()].map((row) => [row.id, row]));
      for (const committed of [sent.at(-1), ...resent.map((n) => sent[n % sent.length])]) {
        expect(await writers[writer].deliver(committed)).toEqual([]);
        expect(await read()).toEqual([...shown.values()].sort((a, b) => a.id - b.id));
      }
    }
  });
  return fc.assert(property, { seed: 20260131, numRuns });
}

/** Users by address. Ann moves, Bob takes her old address, and Cy leaves. */
export const USERS = [
  { user: "ann", email: "a@" },
  { user: "bob", email: "b@" },
  { user: "cy", email: "c@" },
  { user: "ann", email: "a@" },
  { user: "bob", email: "a@" },
  { user: "cy", email: "c@", isGone: true },
  { user: "ann", email: "z@" },
  { user: "dee", email: "d@" },
].map((event, n) => ({ ...event, at: T0 + n }));

export const USERS_LEFT = [
  { user: "bob", email: "a@" },
  { user: "dee", email: "d@" },
  { user: "ann", email: "z@" },
];

/** Those with fewer than three events: only Ann's count gets that far. */
export const RARE_LEFT = [
  { key: "bob", n: 2 },
  { key: "cy", n: 2 },
  { key: "dee", n: 1 },
];

export const directory = (userSinks, rareSinks) =>
  pipeline("directory", (p) => {
    const byUser = p.eventHub("users", { eventTime: (e) => e.at }).keyBy((e) => e.user);
    const users = byUser
      .latest("newest", { isDelete: (e) => e.isGone === true })
      .map(({ user, email }) => ({ user, email }));
    for (const sink of userSinks) users.to(sink);
    const rare = byUser
      .aggregate("counts", { n: count() }, { emit: "changes" })
      .filter(({ n }) => n < 3);
    for (const sink of rareSinks) rare.to(sink);
  });
