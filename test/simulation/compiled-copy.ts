import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join, posix } from "node:path";
import { fileURLToPath } from "node:url";
import { Worker } from "node:worker_threads";
import type { Sweep, SweepOptions } from "./sweep.js";
import type { Job, Replay } from "./worker.js";

const ts = createRequire(import.meta.url)("typescript") as typeof import("typescript");

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const ENTRY = "test/simulation/worker.ts";

/** Text by path from the project's root. */
export type Sources = ReadonlyMap<string, string>;

const compiled = new Map<string, string>();

function compile(source: string): string {
  const compilerOptions = {
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.ESNext,
    verbatimModuleSyntax: true,
  };
  const code = compiled.get(source) ?? ts.transpileModule(source, { compilerOptions }).outputText;
  compiled.set(source, code);
  return code;
}

/** The simulator, and all of the project that it imports. */
export function readSources(): Sources {
  const sources = new Map([[ENTRY, readFileSync(join(ROOT, ENTRY), "utf8")]]);
  for (const [path, source] of sources) {
    for (const [, name] of compile(source).matchAll(/(?:from |import[ (])"(\.[^"]+)\.js"/g)) {
      const imported = posix.join(posix.dirname(path), `${name}.ts`);
      if (!sources.has(imported)) sources.set(imported, readFileSync(join(ROOT, imported), "utf8"));
    }
  }
  return sources;
}

/**
 * Runs seeds in a thread, on a temporary copy of the sources as plain JavaScript. That is faster
 * than any loader, a mutant can change it freely, and edits during a long run do not reach it.
 */
export class CompiledCopy {
  readonly #folder = mkdtempSync(join(tmpdir(), "onceflow-simulation-"));
  readonly #worker: Worker;

  constructor(sources: Sources) {
    const pathOf = (path: string) => join(this.#folder, path.replace(/\.ts$/, ".js"));
    for (const [path, source] of sources) {
      mkdirSync(dirname(pathOf(path)), { recursive: true });
      writeFileSync(pathOf(path), compile(source));
    }
    writeFileSync(pathOf("package.json"), '{ "type": "module" }');
    symlinkSync(join(ROOT, "node_modules"), pathOf("node_modules"), "junction");
    this.#worker = new Worker(pathOf(ENTRY), { resourceLimits: { maxYoungGenerationSizeMb: 96 } });
  }

  sweep(options: SweepOptions): Promise<Sweep> {
    return this.#ask(options);
  }

  replay(seed: number): Promise<Replay> {
    return this.#ask({ replay: seed });
  }

  async close(): Promise<void> {
    await this.#worker.terminate();
    rmSync(this.#folder, { recursive: true });
  }

  async #ask<T>(job: Job): Promise<T> {
    this.#worker.postMessage(job);
    return (await once(this.#worker, "message"))[0];
  }
}
