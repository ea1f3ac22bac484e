import { invalidPipeline } from "../errors.js";
import { tellApart } from "./namesakes.js";
import { type Node, nodesOfKind } from "./nodes.js";
import type { PipelineSettings } from "./options.js";

/** The nodes of a pipeline that is being defined, each after its inputs. */
export class Graph {
  readonly #nodes: Node[] = [];
  readonly #uses = new Map<string, number>();
  readonly #mayEnd = new Set<Node>();
  #isFinished = false;

  constructor(readonly pipelineName: string) {}

  /** A name such as `map#2`, for a step that the user does not name. */
  numbered(kind: string): string {
    const use = (this.#uses.get(kind) ?? 0) + 1;
    this.#uses.set(kind, use);
    return `${kind}#${use}`;
  }

  /** Where a problem is, for a message. */
  at(step: string): string {
    return `pipeline "${this.pipelineName}", step "${step}"`;
  }

  hasStepOrSink(name: string): boolean {
    return this.#nodes.some((node) => isNamedByUser(node) && node.name === name);
  }

  add<N extends Node>(node: N): N {
    const refuse = (problem: string): Error => invalidPipeline(this.at(node.name), problem);
    if (this.#isFinished) throw refuse("steps can be added only while the build function runs.");
    if (node.inputs.some((input) => !this.#nodes.includes(input))) {
      throw refuse("its input belongs to another pipeline.");
    }
    if (isNamedByUser(node) && this.hasStepOrSink(node.name)) {
      throw refuse(
        node.kind === "sink"
          ? "that name is taken. Give this sink a `name`, or `union` the streams into one sink."
          : "that name is taken. Stored state belongs to the name, so each step needs its own.",
      );
    }
    if (node.kind === "source" && !tellApart(node, nodesOfKind(this.#nodes, "source"))) {
      throw refuse("this hub is read twice. Keep the first stream in a variable, and branch it.");
    }
    this.#nodes.push(node);
    return node;
  }

  /** Lets a step reach no sink, since another has taken over its work. It then does not run. */
  mayEndAt(node: Node): void {
    this.#mayEnd.add(node);
  }

  /** The nodes that lead to a sink. */
  finish(settings: PipelineSettings): Node[] {
    this.#isFinished = true;
    const where = `pipeline "${this.pipelineName}"`;
    if (nodesOfKind(this.#nodes, "source").length === 0) {
      throw invalidPipeline(where, "it reads nothing. Start with p.eventHub(name).");
    }
    const needed = new Set<Node>();
    for (const node of this.#nodes.toReversed()) {
      if (node.kind === "sink") needed.add(node);
      if (needed.has(node)) node.inputs.forEach((input) => needed.add(input));
      else if ((node.kind === "source" || node.kind === "stateful") && !this.#mayEnd.has(node)) {
        throw invalidPipeline(this.at(node.name), "its rows reach no sink. End with .to(sink).");
      }
    }
    for (const name of [...settings.discard, ...settings.renamed.keys()]) {
      if (!this.hasStepOrSink(name)) continue;
      throw invalidPipeline(this.at(name), "it is still in use, yet listed in discard or renamed.");
    }
    for (const [from, to] of settings.renamed) {
      if (this.hasStepOrSink(to)) continue;
      throw invalidPipeline(where, `"${from}" is renamed to "${to}", which is no step or sink.`);
    }
    return this.#nodes.filter((node) => needed.has(node));
  }
}

function isNamedByUser(node: Node): boolean {
  return node.kind === "stateful" || node.kind === "sink";
}
