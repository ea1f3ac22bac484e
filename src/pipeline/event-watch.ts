import { isDeepStrictEqual } from "node:util";
import type { Evaluation } from "../operators/runtime/evaluation.js";
import type { Item } from "../operators/runtime/item.js";
import { clone } from "../values/clone.js";
import type { Node } from "./nodes.js";
import type { Inserter } from "./planner.js";

/** Copying costs more than most steps do, so after this many only a sample is watched. */
const ALL_WATCHED = 10_000;
const THEN_ONE_IN = 64;

interface Watched {
  readonly item: Item;
  copy: unknown;
}

/**
 * For tests and trial runs: finds a step that changes an event which other steps also get. What
 * those then see depends on their order, and on whether a shuffle lies between.
 */
export function eventWatch(onChange: (step: string, message: string) => void): Inserter {
  const watchedIn = new WeakMap<Evaluation, Watched[]>();
  let seen = 0;
  return {
    kind: "watch",
    after(node, graph) {
      const isShared =
        isReadTwice(node, graph) ||
        (isDedupe(node) && node.inputs.some((input) => isReadTwice(input, graph)));
      const mayRepeat = isFlatMap(node);
      if (!graph.some((other) => isFlatMap(other) || isReadTwice(other, graph))) return undefined;
      return (flow, _, evaluation) => {
        const watched = watchedIn.get(evaluation) ?? [];
        watchedIn.set(evaluation, watched);
        for (const one of watched) {
          if (isDeepStrictEqual(one.item.value, one.copy)) continue;
          one.copy = copyOf(one.item.value);
          onChange(node.name, changed(node.name, one.item.uid));
        }
        const shared = isShared ? flow.items : mayRepeat ? repeatedIn(flow.items) : [];
        for (const item of shared) {
          if (++seen <= ALL_WATCHED || seen % THEN_ONE_IN === 0)
            watched.push({ item, copy: copyOf(item.value) });
        }
        return flow;
      };
    },
  };
}

function isReadTwice(node: Node, graph: readonly Node[]): boolean {
  const readers = graph.filter(({ kind }) => kind !== "late").flatMap(({ inputs }) => inputs);
  return readers.filter((input) => input === node).length > 1;
}

function isFlatMap({ kind, name }: Node): boolean {
  return kind === "transform" && name.startsWith("flatMap#");
}

/** The one stateful step that hands on the very events that it is given. */
function isDedupe(node: Node): boolean {
  return node.kind === "stateful" && node.definition.layout === "dedupe";
}

/** One item for each object that several hold. An event's copies lie side by side. */
function repeatedIn(items: readonly Item[]): Item[] {
  const isSame = (index: number): boolean => items[index]?.value === items[index + 1]?.value;
  return items.filter(
    (item, index) => typeof item.value === "object" && isSame(index) && !isSame(index - 1),
  );
}

/** A value with a cycle stands for itself, and so never looks changed. */
function copyOf(value: unknown): unknown {
  try {
    return clone(value);
  } catch {
    return value;
  }
}

function changed(step: string, uid: string): string {
  return (
    `step "${step}" changed the event ${uid}, which other steps also get, so their results depend ` +
    "on the order of the steps and on any shuffle. Give a copy instead, as in { ...event, total }."
  );
}
