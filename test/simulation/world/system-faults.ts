import { isShuffle } from "../checkers/hub-history.js";
import { FAULTY_MS, type SystemFault } from "../scenario.js";
import { DAMAGE_KINDS } from "./damage.js";
import type { Host } from "./host.js";
import type { Operator } from "./operator.js";
import type { Traffic } from "./producer.js";
import type { World } from "./world.js";

interface Scene {
  readonly world: World;
  readonly host: Host;
  readonly operator: Operator;
}

/** At most how often each strikes in a run, and what it does. The host skips batches itself. */
const FAULTS: Record<SystemFault, [times: number, strike: (scene: Scene) => void]> = {
  outage: [2, outage],
  "app outage": [1, stopApp],
  "stalled source": [1, stallSource],
  "rival writer": [4, (scene) => addListener(scene, "rival writer", FAULTY_MS)],
  "moved partition": [5, (scene) => addListener(scene, "moved partition", 500)],
  "extra tick": [8, extraTick],
  "skipped batch": [0, () => undefined],
  "host checkpoint moved back": [3, moveCheckpointBack],
  expiry: [4, expire],
  compaction: [4, compact],
  "added partition": [1, addPartition],
  "clock skew": [3, setClock],
  deployment: [1, deploy],
  reset: [2, reset],
  damage: [2, (scene) => void damage(scene).catch(scene.world.fail)],
};

/** Half of the faults strike just after an event is sent, when there is work to disturb. */
export function scheduleSystemFaults(scene: Scene, { timesMs, wakeMs }: Traffic): void {
  const { random, scheduler, scenario } = scene.world;
  if (scenario.faultAtWake && wakeMs !== undefined) {
    const [, strike] = FAULTS[scenario.faultAtWake];
    scheduler.after(wakeMs + random.between(-500, 100), () => strike(scene));
  }
  for (const fault of scenario.systemFaults) {
    const [most, strike] = FAULTS[fault];
    for (let times = random.between(1, most); times > 0; times--) {
      const atMs = random.chance(0.5)
        ? random.pick(timesMs) + random.between(0, 5 * scenario.latencyMs)
        : random.between(0, FAULTY_MS);
      if (atMs < FAULTY_MS) scheduler.after(atMs, () => strike(scene));
    }
  }
}

function outage({ world }: Scene): void {
  const service = world.random.pick(["log", "output", "table", "hub"]);
  const ms = world.random.between(1000, 25_000);
  world.outageEndsAtMs[service] = world.scheduler.nowMs + ms;
  world.unsettleFor(ms);
  world.injected("outage", `${service}, for ${ms} ms`);
}

function stopApp({ world, host }: Scene): void {
  const ms = world.random.between(5000, 25_000);
  world.unsettleFor(ms + 4000);
  world.injected("app outage", `for ${ms} ms`);
  host.stopFor(ms);
}

/** One partition's own sink fails, so its events pile up while all else goes on. */
function stallSource({ world, host }: Scene): void {
  const { stage, partition } = world.random.pick(host.shards.filter((id) => !isShuffle(id.stage)));
  const ms = world.random.between(5000, 25_000);
  world.stallEndsAtMs.set(`${stage}/${partition}`, world.scheduler.nowMs + ms);
  world.unsettleFor(ms);
  world.injected("stalled source", `${stage}/${partition}, for ${ms} ms`);
}

function addListener({ world, host }: Scene, fault: SystemFault, overlapMs: number): void {
  const shard = world.random.pick(host.shards);
  world.injected(fault, `${shard.stage}/${shard.partition}`);
  host.listen(shard, overlapMs);
}

function extraTick({ world, host }: Scene): void {
  world.injected("extra tick", "on any instance");
  host.tick();
}

function moveCheckpointBack({ world, host }: Scene): void {
  const shard = world.random.pick(host.shards);
  world.injected("host checkpoint moved back", `${shard.stage}/${shard.partition}`);
  host.moveCheckpointBack(shard);
}

function expire({ world, host }: Scene): void {
  const { stage, partition } = world.random.pick(host.shards);
  const events = world.checkers.history.of(stage, partition);
  const through = events.length - world.random.between(1, 2);
  if (through < 0) return;
  for (const event of events.slice(0, through + 1)) event.gone ??= "expired";
  world.hub(stage).expire(partition, through);
  world.injected("expiry", `${stage}/${partition} through ${through}`);
}

/** Compaction always keeps a partition's newest event. */
function compact({ world, host }: Scene): void {
  const sources = host.shards.filter(({ stage }) => !isShuffle(stage));
  const { stage, partition } = world.random.pick(sources);
  const events = world.checkers.history.of(stage, partition);
  const sequence = events.length - world.random.between(2, 3);
  const event = events[sequence];
  if (event === undefined || event.gone) return;
  event.gone = "compacted";
  world.hub(stage).compact(partition, [sequence]);
  world.injected("compaction", `${stage}/${partition} event ${sequence}`);
}

function addPartition({ world, host }: Scene): void {
  const hub = world.random.pick(world.scenario.hubs);
  world.injected("added partition", `${hub}/${world.hub(hub).addPartition()}`);
  host.balance();
}

function setClock({ world, host }: Scene): void {
  const { maxSkewMs } = world.scenario;
  if (host.instances.length === 0) return;
  const { process } = world.random.pick(host.instances);
  process.skewMs = world.random.between(-maxSkewMs, maxSkewMs);
  world.injected("clock skew", `${process.name} is now off by ${process.skewMs} ms`);
}

/** Instances are replaced one by one, so old and new code run side by side. */
function deploy({ world, host }: Scene): void {
  host.code = 2;
  world.injected("deployment", "version 2");
  for (const instance of host.instances) {
    const ms = world.random.between(0, 30_000);
    world.unsettleFor(ms + 5000);
    world.scheduler.after(ms, () => host.shutDown(instance));
  }
}

function reset({ world, operator }: Scene): void {
  world.injected("reset", "to the earliest events");
  operator.reset();
}

async function damage(scene: Scene): Promise<void> {
  const { world, host, operator } = scene;
  const { random, checkers } = world;
  const id = random.pick(host.shards);
  const shard = checkers.log.shards.get(`${checkers.log.generation}/${id.stage}/${id.partition}`);
  if (shard === undefined) return;
  const name = random.pick(["sim/manifest", ...checkers.log.neededBy(shard)]);
  const size = (await world.blobs.log.stat(name))?.size ?? 0;
  let kind = random.pick(DAMAGE_KINDS);
  // No manifest means a new pipeline, and a log cut between two records is a sound, shorter log.
  if (kind === "missing" && name === "sim/manifest") kind = "flipped bit";
  if (kind === "cut short" && name.includes("/log/")) kind = "flipped bit";
  if (world.damage.has(name) || size === 0) return;

  world.damage.set(name, { kind, atByte: random.between(0, size - 1), bit: random.between(0, 7) });
  world.injected("damage", `${name}: ${kind}`);
  operator.inspect(id);
  const ms = random.between(2000, 25_000);
  world.unsettleFor(ms);
  world.scheduler.after(ms, () => {
    if (kind !== "newer format" && random.chance(0.3)) return reset(scene);
    world.damage.delete(name);
    world.note("operator", `restores ${name}`);
  });
}
