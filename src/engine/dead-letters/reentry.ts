import { crc32 } from "node:zlib";
import { type DeadLetterCode, invariant, OnceflowError } from "../../errors.js";
import { deadLetterPrefix, type ShardAddress, shardLabel } from "../../log/paths.js";
import type { ShardState } from "../../log/shard-state.js";
import type { Evaluation, Refused } from "../../operators/runtime/evaluation.js";
import { Item, type Origin } from "../../operators/runtime/item.js";
import { decodeEvents } from "../../operators/stateless/source.js";
import type { StepState } from "../../operators/runtime/step-state.js";
import type { Node, SourceNode } from "../../pipeline/nodes.js";
import type { Plan, Stage } from "../../pipeline/plan.js";
import type { BlobStore } from "../../ports/blob-store.js";
import { keyIdOf } from "../../values/key.js";
import { decodeDeadLetters, type Reentry, type StoredLetter } from "./letters.js";
import { currentNameOf } from "../deploy/outline.js";

export interface ListedLetter {
  /** Its blob's path under the dead-letter folder, and its line. */
  readonly id: string;
  readonly path: string;
  readonly shard: ShardAddress;
  /** `body` is filled in from the event's first dead letter. */
  readonly letter: StoredLetter;
}

const REDRIVEN = "redriven";

/**
 * In order of generation, shard and batch. `idPrefix` narrows the listing. A damaged blob ends it
 * with an error, unless `onDamage` is there to hear of it.
 */
export async function* listDeadLetters(
  store: BlobStore,
  pipeline: string,
  idPrefix = "",
  onDamage?: (error: OnceflowError) => void,
): AsyncGenerator<ListedLetter> {
  const folder = deadLetterPrefix(pipeline);
  for await (const { name, metadata } of store.list(folder + idPrefix.replace(/:\d*$/, ""))) {
    // An account with a hierarchical namespace lists its folders too.
    const blob = name.endsWith(".jsonl") ? await store.read(name) : undefined;
    if (blob === undefined) continue;
    if (metadata.crc32 !== String(crc32(blob.bytes))) {
      const advice = "Restore it from a backup, or delete it to give up its dead letters.";
      const error = new OnceflowError("LOG_DAMAGED", `${name} fails its checksum. ${advice}`);
      if (onDamage === undefined) throw error;
      onDamage(error);
      continue;
    }
    const file = name.slice(folder.length).replace(/\.jsonl$/, "");
    const [generation, stage = "", partition = ""] = file.split("/").map(decodeURIComponent);
    const shard = { pipeline, generation: Number(generation), stage, partition };
    const bodies = new Map<string, Uint8Array>();
    for (const [index, stored] of decodeDeadLetters(blob.bytes).entries()) {
      if (stored.body) bodies.set(eventUidOf(stored), stored.body);
      const body = bodies.get(eventUidOf(stored));
      const id = `${file}:${index + 1}`;
      if (!id.startsWith(idPrefix)) continue;
      yield { id, path: name, shard, letter: { ...stored, ...(body && { body }) } };
    }
  }
}

function eventUidOf({ source, partition, sequenceNumber }: StoredLetter): string {
  return `${source}/${partition}/${sequenceNumber}`;
}

/** The ids of the dead letters that this shard has taken back. */
export function redrivenIds(state: ShardState): ReadonlySet<string> {
  return new Set(state.steps.get("$input")?.buckets.get(REDRIVEN)?.keys());
}

/** How a record that is being refused could come back, if it could without harm. */
export function reentryOf(
  plan: Plan,
  stage: Stage,
  step: string,
  refused: Refused,
  code: DeadLetterCode,
): Reentry | undefined {
  const node = nodeNamed(stage, step, refused instanceof Item);
  // A late event would be late again, or be counted twice by the windows that it did reach.
  if (node === undefined || code === "LATE" || code === "DATA_LOSS") return undefined;
  // A step may have its hub's name, and what its timer or window refuses has no event behind it.
  if (node.kind === "source") return refused.origin.event.body && { at: "source" };
  // An old version of a changing row would overwrite a newer one.
  if (node.inputs.length > 1 || node.inputs[0]?.shape.emit !== "append") return undefined;
  const { identity, finerNs, isDeleteEvent } = refused as Item;
  return {
    at: placeOf(plan, node),
    ...(identity && { identity }),
    ...(finerNs > 0 && { finerNs }),
    ...(isDeleteEvent && { isDeleteEvent }),
  };
}

/** Why this letter cannot be redriven through this code, if it cannot. */
export function obstacleTo(
  plan: Plan,
  generation: number,
  listed: ListedLetter,
): string | undefined {
  const { letter, shard } = listed;
  if (shard.generation !== generation) return "it is from before the last reset";
  if (letter.code === "LATE") return "it would be late again";
  if (letter.code === "DATA_LOSS") return "it only records that events were lost";
  if (letter.reentry === undefined) {
    return letter.sequenceNumber < 0
      ? "it comes from a timer, a result or a sink's write, and holds no record to put back"
      : "its record could not be kept, belongs to a join or another stage, or may have been replaced since";
  }
  const stage = plan.stages.find(({ name }) => name === shard.stage);
  const node = stage && targetOf(plan, stage, letter);
  if (node === undefined) return `this code has no step "${letter.step}"`;
  if (node.kind === "source" || placeOf(plan, node) === letter.reentry.at) return undefined;
  return `the steps have changed, so "${letter.step}" may now be another one`;
}

/**
 * The records to put back, by the node that refused them, and from how many letters. Marking each letter in the state of the
 * same batch is what makes a redrive count once, however often it is run.
 */
export async function takeBack(
  { plan, stage }: { readonly plan: Plan; readonly stage: Stage },
  state: StepState,
  letters: readonly ListedLetter[],
  evaluation: Evaluation,
): Promise<{ byNode: Map<Node, Item[]>; letters: number }> {
  const byNode = new Map<Node, Item[]>();
  let count = 0;
  for (const listed of letters) {
    // The mark is kept by the letter's own shard, so any other would count it again.
    const isOurs = shardLabel(listed.shard) === shardLabel(evaluation.batch);
    invariant(isOurs, "a dead letter goes back to the shard that refused it");
    const mark = state.cell<true>(REDRIVEN, listed.id);
    if (mark.value || obstacleTo(plan, evaluation.batch.generation, listed)) continue;
    mark.set(true);
    count++;
    const { letter } = listed;
    const node = targetOf(plan, stage, letter) as Node;
    const items =
      node.kind === "source" ? await decodeAgain(node, letter, evaluation) : [itemOf(letter)];
    const taken = byNode.get(node) ?? [];
    for (const item of items) taken.push(item);
    byNode.set(node, taken);
  }
  return { byNode, letters: count };
}

function nodeNamed(stage: Stage, name: string, isRecord: boolean): Node | undefined {
  return stage.nodes.find((node) => node.name === name && (node.kind !== "source") === isRecord);
}

function targetOf(plan: Plan, stage: Stage, { step, reentry }: StoredLetter): Node | undefined {
  if (reentry?.at === "source") return nodeNamed(stage, step, false);
  return nodeNamed(stage, currentNameOf(plan, step) ?? "", true);
}

/** A name such as `map#2` shifts when steps are added, so it is trusted only if this is the same. */
function placeOf(plan: Plan, node: Node): string {
  if (node.kind !== "transform") return node.kind;
  const kind = node.name.replace(/\d+$/, "");
  const fed = (from: Node): string[] =>
    plan.nodes
      .filter((next) => next.inputs.includes(from))
      .flatMap((next) =>
        next.kind === "stateful" || next.kind === "sink" ? next.name : fed(next),
      );
  const ofKind = plan.nodes.filter(({ name }) => name.startsWith(kind)).length;
  return `1 of ${ofKind}, feeding ${fed(node).sort().join(", ")}`;
}

function originOf(letter: StoredLetter): Origin {
  const { source, partition, sequenceNumber, partitionKey, properties, systemProperties, body } =
    letter;
  const enqueuedAtMs = letter.enqueuedTime.getTime();
  const event = { sequenceNumber, enqueuedAtMs, partitionKey, properties, systemProperties, body };
  return { source, partition, event };
}

/** It has no watermark of its own, so each step judges it by how far that step has come. */
function reentering(
  { value, uid, timeMs, origin }: Pick<Item, "value" | "uid" | "timeMs" | "origin">,
  { finerNs = 0, isDeleteEvent = false }: Pick<Reentry, "finerNs" | "isDeleteEvent"> = {},
): Item {
  const item = new Item(value, uid, timeMs, origin, -Infinity, -Infinity, 0);
  return Object.assign(item, { finerNs, isDeleteEvent });
}

function itemOf(letter: StoredLetter): Item {
  const { value, uid = "", eventTime = letter.enqueuedTime, key } = letter;
  const item = reentering(
    { value, uid, timeMs: eventTime.getTime(), origin: originOf(letter) },
    letter.reentry,
  );
  item.keyId = key === undefined ? undefined : keyIdOf(key);
  item.identity = letter.reentry?.identity;
  return item;
}

/** The event's other records went their own ways the first time, and are left out. */
async function decodeAgain(
  { source }: SourceNode,
  letter: StoredLetter,
  evaluation: Evaluation,
): Promise<Item[]> {
  const isOurs = (uid = ""): boolean => `${uid}.`.startsWith(`${letter.uid}.`);
  let isRefusedAgain = false;
  const refuse: Evaluation["refuse"] = (step, refused, error) => {
    // If the whole event now fails, the letter's record fails with it.
    const isWhole = `${letter.uid}`.startsWith(`${refused.uid}.`);
    if (!isWhole && !isOurs(refused.uid)) return;
    isRefusedAgain = true;
    evaluation.refuse(step, isWhole ? { ...refused, uid: letter.uid } : refused, error);
  };
  const event = { ...originOf(letter).event, body: letter.body ?? new Uint8Array() };
  // The letter's headers were made readable when it was written.
  const settings = { ...source, kafkaHeaders: false };
  const { items } = await decodeEvents(settings, [event], -Infinity, { ...evaluation, refuse });
  const ours = items.filter(({ uid }) => isOurs(uid));
  // A record leaves exactly one new letter: with none it would vanish, and two would count twice.
  if (ours.length === 0 && !isRefusedAgain && letter.uid !== eventUidOf(letter)) {
    const gone = new Error("the event no longer decodes into a record at this place");
    evaluation.refuse(source.hub, { origin: originOf(letter), uid: letter.uid }, gone);
  }
  return ours.map((item) => reentering(item, item));
}
