import type { TokenCredential } from "@azure/identity";
import type { StateReader } from "../engine/inspect/state-reader.js";
import { type Pipeline, type Plan, planOf } from "../pipeline/plan.js";
import type { Key } from "../values/key.js";
import { checkRegisterOptions, type RegisterOptions } from "./register.js";

type Credential = TokenCredential | undefined;

/** One for each pipeline, so that the bound on memory holds whatever credentials are given. */
const readers = new WeakMap<Plan, { credential: Credential; reader: Promise<StateReader> }>();

/**
 * A key's committed result in a stateful step, with all that was committed before the call. It is
 * undefined if the key has none; a window step gives an array of rows. Leave the key out if the
 * step has none. It only reads, and works on any instance that has the storage setting.
 */
export async function readState<Result = unknown>(
  pipeline: Pipeline,
  step: string,
  key?: Key,
  options: RegisterOptions = {},
): Promise<Result | undefined> {
  const plan = planOf(pipeline);
  const { credential } = checkRegisterOptions(options, "readState");
  let open = readers.get(plan);
  if (open === undefined || open.credential !== credential) {
    readers.set(plan, (open = { credential, reader: openReader(plan, credential) }));
  }
  return (await (await open.reader).read(step, key)) as Result | undefined;
}

/** The platform limits start-up time, so the engine and the SDKs load with the first call. */
async function openReader(plan: Plan, credential: Credential): Promise<StateReader> {
  const [{ StateReader }, { createAzureServices }] = await Promise.all([
    import("../engine/inspect/state-reader.js"),
    import("./services.js"),
  ]);
  return new StateReader(plan, createAzureServices({ credential }));
}
