import type { PipelineContext } from "../context.js";
import {
  listDeadLetters,
  type ListedLetter,
  obstacleTo,
  redrivenIds,
} from "../dead-letters/reentry.js";
import { OnceflowError } from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import { shardName } from "../../log/paths.js";
import { deployedManifest, isSelected, loadShard, shardsIn } from "./shards.js";

export interface LetterFilter {
  readonly ids?: readonly string[] | undefined;
  readonly code?: string | undefined;
  readonly step?: string | undefined;
  readonly shard?: string | undefined;
  /** By the time at which the hub took the event. */
  readonly since?: number | undefined;
  /** Includes the letters of earlier generations. */
  readonly all?: boolean | undefined;
}

export interface JudgedLetter extends ListedLetter {
  /** A letter is "open" if a redrive would take it. */
  readonly status: "open" | "redriven" | "not-redrivable";
  readonly obstacle: string | undefined;
}

/** What a shard's log said when its first letter came up. */
interface Known {
  readonly redriven: ReadonlySet<string>;
  readonly batchId: number;
}

/** The letters that match, as of when each shard is reached. A damaged blob is passed over. */
export async function* findLetters(
  context: PipelineContext,
  filter: LetterFilter,
  onDamage: (error: OnceflowError) => void,
): AsyncGenerator<JudgedLetter> {
  const { plan } = context;
  const manifest = await deployedManifest(context);
  const known = new Map<string, Known>();
  for await (const listed of matching(context, manifest, filter, onDamage)) {
    const name = shardName(listed.shard);
    const isCurrent = listed.shard.generation === manifest.generation;
    if (isCurrent && !known.has(name)) {
      const { state } = await loadShard(context, listed.shard);
      known.set(name, { redriven: redrivenIds(state), batchId: state.head.batchId });
    }
    const shard = isCurrent ? known.get(name) : undefined;
    // A redrive would otherwise meet the letters that it has made itself, and never end.
    if (shard && Number(/\/(\d+)[^/]*$/.exec(listed.id)?.[1]) > shard.batchId) continue;
    const isRedriven = shard?.redriven.has(listed.id);
    const obstacle = isRedriven ? undefined : obstacleTo(plan, manifest.generation, listed);
    yield {
      ...listed,
      obstacle,
      status: isRedriven ? "redriven" : obstacle ? "not-redrivable" : "open",
    };
  }
}

async function* matching(
  context: PipelineContext,
  manifest: Manifest,
  { ids = [], code, step, shard, since = -Infinity, all }: LetterFilter,
  onDamage: (error: OnceflowError) => void,
): AsyncGenerator<ListedLetter> {
  const { store, plan } = context;
  const matches = (listed: ListedLetter): boolean =>
    (code ?? listed.letter.code) === listed.letter.code &&
    (step ?? listed.letter.step) === listed.letter.step &&
    isSelected(listed.shard, shard) &&
    listed.letter.enqueuedTime.getTime() >= since;
  if (shard !== undefined && !all) shardsIn(context, manifest, shard);
  if (ids.length === 0) {
    const prefix = all ? "" : `${manifest.generation}/`;
    for await (const listed of listDeadLetters(store, plan.name, prefix, onDamage)) {
      if (matches(listed)) yield listed;
    }
  }
  // All are looked up first, so that a mistyped id changes nothing.
  const named: ListedLetter[] = [];
  for (const id of [...new Set(ids)].sort()) named.push(await letterWithId(context, id));
  yield* named.filter(matches);
}

async function letterWithId({ store, plan }: PipelineContext, id: string): Promise<ListedLetter> {
  if (/^\d+\/[\w.:@-]+\/[\w%.-]+\/[\w-]+:\d+$/.test(id)) {
    for await (const listed of listDeadLetters(store, plan.name, id)) {
      if (listed.id === id) return listed;
    }
  }
  throw new OnceflowError(
    "INVALID_INPUT",
    `there is no dead letter "${id}". Copy an id from \`onceflow dead-letters list\`.`,
  );
}
