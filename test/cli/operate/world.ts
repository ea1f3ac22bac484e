import { pipelineContextOf } from "../../../src/engine/pipeline-context.js";
import { planOf } from "../../../src/pipeline/plan.js";

export { all, totals, World } from "../../engine/world.js";

/** What a command gets. Its `tool` can disturb the connection, and lists every call. */
export function toolOn(world, app) {
  const tool = world.instance(app);
  return Object.assign(pipelineContextOf(tool.plan, tool.services), { tool });
}

export function writesBy({ tool }) {
  return tool.calls.filter((call) => !/\.(read|stat|list|describe\w*|serviceTimeMs) /.test(call));
}

export function put(world, bodies, partition = "0") {
  for (const body of bodies) {
    const text = typeof body === "string" ? body : JSON.stringify(body);
    world.hub.append(partition, { body: Buffer.from(text) });
  }
}

/** Plays the host: delivers every stage's whole hub, of which the shards drop what they have. */
export async function pump(world, { plan, runtime }) {
  for (const stage of plan.stages) {
    const hub = world.services.hub(stage.hub);
    for (const partition of hub.partitions) {
      const events = hub.events(partition);
      if (events.length > 0) await runtime.receive({ stage: stage.name, partition }, events);
    }
  }
}

export async function run(world, app, options) {
  const instance = world.instance(app, options);
  for (const { name } of planOf(app).stages) await instance.runtime.shardsOf(name);
  await pump(world, instance);
  return instance;
}

/** Stores other bytes under a blob's name. By default, one bit is flipped. */
export async function damage(
  world,
  name,
  change = (bytes) => void (bytes[bytes.length >> 1] ^= 1),
) {
  const { metadata } = await world.store.stat(name);
  const bytes = Buffer.from((await world.store.read(name)).bytes);
  const changed = change(bytes) ?? bytes;
  await world.store.delete(name);
  if (!name.includes("/log/")) return void (await world.store.create(name, changed, { metadata }));
  await world.store.createAppendable(name);
  if (changed.length > 0) await world.store.append(name, changed, 0);
}
