import type { Graph } from "../graph.js";
import type { Node, StatefulNode } from "../nodes.js";

/** A stateful step, once its options have been checked. */
export interface Step extends Pick<StatefulNode, "definition" | "shape" | "version" | "migrate"> {
  /** Whether it makes sense after a step that emits a row again when it changes. */
  readonly takesUpdates?: boolean;
  /** Whether its inputs are `changes` streams, whose deletes it carries out. */
  readonly takesChanges?: boolean;
  /** Whether it also runs on a stream with no key, as one group. Its rows then have no `key`. */
  readonly takesNoKey?: boolean;
}

/**
 * A stream, as the methods that continue it see it. Each file of this folder has one family of
 * methods, with their public types.
 */
export interface Upstream {
  readonly graph: Graph;
  readonly node: Node;
  readonly isKeyed: boolean;
  /** Adds a step, and gives its stream. `where` names the step in messages. */
  stateful(name: string, define: (where: string) => Step, ...others: Upstream[]): object;
  /** Any stream of this pipeline, such as the one that a user passed to this step. */
  upstreamOf(stream: unknown, step: string): Upstream;
}
