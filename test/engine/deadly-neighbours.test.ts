// The search for deadly work, where other shards, migrations and storage get in its way.
import { foreachBatch, pipeline } from "onceflow";
import { expect, test } from "vitest";
import { World } from "./world.js";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));

/** Processes on the World. A dead one's storage calls never return. */
function mortalWorld(steps, partitions = 1, options = {}) {
  const world = new World({ partitions });
  const job = { world, deaths: 0 };
  let kill;
  const die = () => kill();
  const app = pipeline("app", (p) => steps(p.eventHub("in"), die, job), options);
  job.life = async (work) => {
    const instance = (job.instance = world.instance(app, { startedAtMs: world.clock.now() }));
    let isDead = false;
    const died = new Promise(
      (resolve) =>
        (kill = () => {
          if (isDead) return;
          isDead = true;
          job.deaths++;
          instance.intercept(/./, () => new Promise(() => {}), Infinity);
          resolve("died");
        }),
    );
    const result = await Promise.race([
      died,
      work(instance).then(
        () => "lived",
        (e) => e,
      ),
    ]);
    for (let i = 0; i < 5; i++) await new Promise(setImmediate);
    world.clock.advance(15_000);
    return result;
  };
  return job;
}

test("a verdict outlives a failed append", async () => {
  const job = mortalWorld((s, die) =>
    s.map((e) => (e.n === 0 && die(), e)).to(foreachBatch(() => {})),
  );
  job.world.send(3);
  const work = (instance) => {
    if (job.deaths === 8) instance.fail(/^blob.append/, 1);
    return instance.receive(0, 2);
  };
  while ((await job.life(work)) !== "lived" && job.deaths < 40);
  expect(job.deaths).toBe(8);
  expect(await job.world.deadLetters()).toMatchObject([{ code: "KILLS_PROCESS", uid: "in/0/0" }]);
});

test("a migrate that kills halts its shard by name, and no other shard's event is blamed", async () => {
  const world = new World({ partitions: 2 });
  let die = () => {};
  const appOf = (version) =>
    pipeline("app", (p) =>
      p
        .eventHub("in")
        .mapAsync(async (e) => {
          if (version === 2) {
            inHand();
            for (let i = 0; i < 20; i++) await new Promise(setImmediate);
          }
          return e;
        })
        .keyBy((e) => e.k, { partitioned: true })
        .process("p", {
          initial: () => 0,
          onEvent: (e, c) => [++c.state],
          ...(version === 2 && { version, migrate: (s) => (die(), s) }),
        })
        .to(foreachBatch(() => {})),
    );
  let inHand;
  let outcome;
  world.send(1, { k: "bad" });
  const first = world.instance(appOf(1));
  await first.receive(0, 0);
  await first.runtime.close();
  world.send(1, { k: "bad" });
  world.send(1, { partition: "1", k: "good" });
  for (let deaths = 0; deaths < 10 && !(outcome instanceof Error); deaths++) {
    const instance = world.instance(appOf(2));
    const busy = new Promise((r) => (inHand = r));
    const dead = new Promise(
      (r) =>
        (die = () => {
          instance.intercept(/./, () => new Promise(() => {}), Infinity);
          r();
        }),
    );
    await Promise.race([busy, instance.receive(0, 0, "1")]);
    outcome = await Promise.race([dead, instance.receive(1, 1, "0").catch((error) => error)]);
    for (let i = 0; i < 30; i++) await new Promise(setImmediate);
    world.clock.advance(15_000);
  }
  expect(outcome.message).toMatch(/HALTED: app.in.0.*Correct any migrate/);
  expect((await world.deadLetters()).map((l) => `${l.code} ${l.uid}`)).toEqual([]);
});

test.each([2, 4])(
  "deadly events on %i shards are each found within ten restarts",
  async (shards) => {
    let slowness = {};
    const turns = async (n) => {
      for (let i = 0; i < n; i++) await new Promise(setImmediate);
    };
    const job = mortalWorld(
      (s, die) =>
        s
          .map((e) => (e.n === 1 && die(), e))
          .to(foreachBatch((_, { partition }) => turns(slowness[partition] ?? 0))),
      shards,
    );
    const ids = times(shards, String);
    for (const partition of ids) job.world.send(1, { partition });
    await job.life(async (i) => {
      for (const id of ids) await i.receive(0, 0, id);
      i.intercept(/./, () => new Promise(() => {}), Infinity);
    });
    for (const partition of ids) job.world.send(1, { partition });
    let seed = 1;
    const random = () => ((seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) >>> 8) / 2 ** 24;
    // The sink takes a varying time, so which shard gets to its event first varies too.
    do slowness = Object.fromEntries(ids.map((id) => [id, 2 + Math.floor(random() * 20)]));
    while (
      (await job.life((i) => Promise.all(ids.map((id) => i.receive(1, 1, id))))) !== "lived" &&
      job.deaths < 400
    );
    expect(job.deaths, `letters: ${(await job.world.deadLetters()).length}`).toBeLessThanOrEqual(
      10 * shards,
    );
  },
);
