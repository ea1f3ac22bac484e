import { OnceflowError, Refusal } from "../../errors.js";
import { shardName } from "../../log/paths.js";
import type { PipelineContext } from "../context.js";
import { findEvent, isWithin, type Whereabouts } from "./find-event.js";
import { findLetters, type JudgedLetter } from "./find-letters.js";
import { checkCanSkip, runtimeForSkip } from "./skip.js";

/** Where the event waits. It throws if nowhere, and only reads. */
export async function planSkip(context: PipelineContext, uid: string): Promise<Whereabouts[]> {
  const found = await findEvent(context, await checkCanSkip(context), uid);
  if (found.length === 0) throw await alreadyPast(context, uid);
  return found;
}

/** Takes each shard just past the event, and gives the dead letters that this made of it. */
export async function skipEvent(
  context: PipelineContext,
  found: readonly Whereabouts[],
): Promise<JudgedLetter[]> {
  const uids = found.flatMap((place) => place.uids);
  const before = new Set((await lettersOf(context, uids)).map(({ id }) => id));
  const refusal = new Refusal("SKIPPED", "it was set aside by `onceflow skip --event`");
  const runtime = runtimeForSkip(context);
  try {
    for (const { stage, partition, uids, last } of found) {
      const meant = new Set(uids);
      const setAside = { refusal, includes: (uid: string) => meant.has(uid), last };
      await runtime.drain({ stage, partition }, { setAside, atMostThrough: last.sequenceNumber });
    }
  } finally {
    await runtime.close();
  }
  const made = (await lettersOf(context, uids)).filter(
    ({ id, letter }) => letter.code === "SKIPPED" && !before.has(id),
  );
  const missed = found.filter(
    (place) => !made.some((l) => shardName(l.shard) === shardName(place)),
  );
  if (missed.length === 0) return made;
  throw new OnceflowError(
    "INVALID_INPUT",
    `${missed.flatMap((place) => place.uids)[0]} was not skipped on ${missed.map(shardName).join(", ")}: ` +
      "another process took it first. `onceflow dead-letters list` shows what was set aside.",
  );
}

async function lettersOf(
  context: PipelineContext,
  uids: readonly string[],
): Promise<JudgedLetter[]> {
  const letters: JudgedLetter[] = [];
  for await (const judged of findLetters(context, {}, () => undefined)) {
    if (uids.some((uid) => isWithin(judged.letter.uid ?? "", uid))) letters.push(judged);
  }
  return letters;
}

async function alreadyPast(context: PipelineContext, uid: string): Promise<OnceflowError> {
  const open = (await lettersOf(context, [uid])).find(({ status }) => status !== "redriven");
  const fate = open
    ? `It is the dead letter ${open.id} (${open.letter.code}).`
    : "If a shard has yet to send it across a shuffle, try again once it has.";
  return new OnceflowError(
    "INVALID_INPUT",
    `${uid} is already past, and waits in no shard. ${fate}`,
  );
}
