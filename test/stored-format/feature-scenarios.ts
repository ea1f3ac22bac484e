import { openSink } from "../../src/engine/delivery/sink-writers.js";
import { count, pipeline, tableSink, tumbling } from "../../src/index.js";
import { planOf } from "../../src/pipeline/plan.js";
import * as fourth from "./fourth-format-pipelines.js";

// Each scenario leaves a site in the middle of using one feature of a format. Released fixtures
// depend on them, so never change one. With `isCut` false, nothing is left in the middle.

const planned = (build, options) =>
  planOf(
    pipeline("fixture", (p) => build(p.eventHub("readings", { eventTime: (r) => r.at })), options),
  );

/** Every shard reads all that its hub holds. */
async function drain(site, plan, { stages = plan.stages, isEndOfInput, ...options } = {}) {
  const { runtime } = site.start(plan, options);
  for (const { name } of stages) {
    for (const id of await runtime.shardsOf(name)) await runtime.drain(id, { isEndOfInput });
  }
}

async function failure(work, code) {
  const error = await work.then(() => new Error(`there was no ${code}`)).catch((cause) => cause);
  if (error.code !== code) throw error;
}

function migrating(version, failsAfter = Infinity) {
  let calls = 0;
  const migrate = (total) => (++calls > failsAfter ? undefined : 1000 * total);
  return planned((readings) =>
    readings
      .keyBy((reading) => reading.n % 20)
      .fold("totals", 0, (total, reading) => total + reading.n, { version, migrate })
      .to(tableSink("Folded")),
  );
}

/** The counts that go to each table are kept by the step of the given name. */
function named({ Running, Folded, Unique }, options) {
  return planned((readings) => {
    const keyed = readings.keyBy((reading) => reading.meter);
    for (const [table, name] of Object.entries({ Running, Folded, Unique })) {
      const counts = keyed.aggregate(name, { events: count() });
      counts.filter(() => !name.startsWith("unused")).to(tableSink(table));
    }
  }, options);
}
const LAST_NAMES = { Running: "third", Folded: "first", Unique: "unused 2" };

const windows = () =>
  planned(
    (readings) =>
      readings
        .keyBy((reading) => reading.n)
        .window(tumbling("30m"))
        .aggregate("windows", { events: count() })
        .to(tableSink("Tumbling")),
    { maxStepBytes: 1000 },
  );

/** Its collections are large enough to be kept in pages, which the main fixture's are not. */
const collections = () =>
  planned((readings) =>
    readings
      .keyBy((reading) => reading.meter)
      .process("collections", {
        initial: () => ({ list: [], map: new Map(), set: new Set() }),
        onEvent({ n }, { state: { list, map, set } }) {
          for (let item = 40 * n; item < 40 * (n + 1); item++) {
            list.push(item);
            map.set(`item ${item}`, n);
            set.add(item % 700);
          }
          const earlier = list[list.length >> 1];
          return [
            { n, earlier, from: map.get(`item ${earlier}`), sizes: `${map.size} ${set.size}` },
          ];
        },
      })
      .to(tableSink("Alarms", { partitionKey: () => "rows", rowKey: ({ n }) => String(n) })),
  );

const down = (node, services) => ({
  prepare: (...args) => openSink(node, services).prepare(...args),
  write: () => Promise.reject(new Error("down")),
});

/** It leaves state in the shuffle's shards, a batch that no sink has taken, and chunks that wait. */
const ofFourthFormat = (plan) => ({
  format: 4,
  last: plan,
  async begin(site, isCut) {
    const stages = plan().stages.slice(0, 1);
    site.send(0, 24);
    await drain(site, plan());
    site.send(24, 33);
    await drain(site, plan(), { stages });
    if (isCut) await failure(drain(site, plan(), { openSink: down }), "SINK_FAILED");
    site.send(33, 40);
    await drain(site, plan(), { stages });
  },
});

export const FEATURES = {
  changes: ofFourthFormat(fourth.changes),
  "details in chunks": ofFourthFormat(fourth.order),
  decimals: ofFourthFormat(fourth.decimals),
  lateness: ofFourthFormat(fourth.lateness),
  "indexes in state": {
    last: collections,
    async begin(site) {
      site.send(0, 40);
      await drain(site, collections());
    },
  },
  "migrations in parts": {
    last: () => migrating(2),
    async begin(site, isCut) {
      site.send(0, 30);
      await drain(site, migrating(1));
      if (isCut)
        await failure(
          drain(site, migrating(2, 5), { limits: { upgradeBytes: 500 } }),
          "PLAN_CHANGED",
        );
    },
  },
  "former names": {
    last: () => named(LAST_NAMES),
    async begin(site, isCut) {
      const deployments = [
        [{ Running: "first", Folded: "unused 1", Unique: "unused 2" }],
        [
          { Running: "second", Folded: "unused 1", Unique: "unused 3" },
          { renamed: { first: "second" }, discard: ["unused 2"] },
        ],
        [LAST_NAMES, { renamed: { second: "third" }, discard: ["unused 1", "unused 3"] }],
      ];
      site.send(0, 6);
      await drain(site, named(...deployments[0]));
      for (const [index, deployment] of deployments.entries()) {
        const plan = named(...deployment);
        site.send(6 + 8 * index, 14 + 8 * index);
        // The shuffle's shards miss every deployment, and records for each wait in their hub.
        await drain(site, plan, isCut ? { stages: plan.stages.slice(0, 1) } : {});
      }
    },
  },
  "unfinished batches": {
    last: windows,
    async begin(site, isCut) {
      site.send(0, 34);
      if (isCut) await failure(drain(site, windows(), { openSink: down }), "SINK_FAILED");
      else await drain(site, windows());
    },
  },
};

/** The second half, which a later release must be able to run on the stored first. */
export async function finish(site, feature) {
  site.send(40, 60);
  await drain(site, FEATURES[feature].last(), { isEndOfInput: true });
}

export function fixtureOf(feature) {
  const name = `format-${FEATURES[feature].format ?? 3}-${feature.replaceAll(" ", "-")}`;
  return new URL(`../fixtures/${name}.json.gz`, import.meta.url);
}
