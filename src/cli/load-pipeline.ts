import { readFile } from "node:fs/promises";
import { extname, resolve } from "node:path";
import { createJiti } from "jiti";
import { withoutRegistration } from "../azure/registry.js";
import { hasCode, messageOf, OnceflowError } from "../errors.js";
import * as onceflow from "../index.js";
import { isPipeline, planOf, type Pipeline, type Plan } from "../pipeline/plan.js";
import { describeType } from "../values/describe.js";

const EXTENSIONS = [".ts", ".mts", ".cts", ".js", ".mjs", ".cjs"];

/** The file gets this very copy, installed or not. An entry point loads only if it is imported. */
const ownModules = {
  onceflow,
  get "onceflow/azure"(): Promise<unknown> {
    return import("../azure/index.js");
  },
  get "onceflow/testing"(): Promise<unknown> {
    return import("../testing/index.js");
  },
};

/** The pipeline that a TypeScript or JavaScript file exports by default. */
export async function loadPipeline(file: string): Promise<Pipeline> {
  const exports = await evaluate(file, await readSource(file));
  const exported = "default" in exports ? exports.default : undefined;
  // A CommonJS file's `module.exports` is its default export.
  const found = [exported, exports].find(isPipeline);
  if (found) return found;

  const named = Object.keys(exports).find((name) => isPipeline(exports[name]));
  const problem = Object.hasOwn(exports, "default")
    ? `exports ${describeType(exported)} by default, not a pipeline`
    : "has no default export";
  throw invalidFile(file, `${problem}. Write: export default ${named ?? "pipeline(name, build)"};`);
}

export async function loadPlan(file: string): Promise<Plan> {
  return planOf(await loadPipeline(file));
}

async function readSource(file: string): Promise<string> {
  if (!EXTENSIONS.includes(extname(file))) {
    throw invalidFile(file, "is not a pipeline file. Name a .ts, .js or .mjs file.");
  }
  try {
    return await readFile(file, "utf8");
  } catch (error) {
    const isMissing = (error as NodeJS.ErrnoException).code === "ENOENT";
    const problem = isMissing
      ? `does not exist. Check the path, which is relative to ${process.cwd()}.`
      : `cannot be read: ${messageOf(error)}`;
    throw invalidFile(file, problem, error);
  }
}

async function evaluate(file: string, source: string): Promise<Record<string, unknown>> {
  const filename = resolve(file);
  const jiti = createJiti(filename, { fsCache: false, virtualModules: ownModules });
  // Node would load plain JavaScript by itself, and look for onceflow in node_modules.
  const options = { filename, async: true, forceTranspile: true };
  try {
    const exports = await withoutRegistration(async () => await jiti.evalModule(source, options));
    return Object(exports) as Record<string, unknown>;
  } catch (error) {
    if (hasCode(error)) throw error;
    throw invalidFile(file, `failed to load: ${explain(error)}`, error);
  }
}

/** One line, with the place in the user's code when the error knows it. */
function explain(error: unknown): string {
  const message = messageOf(error);
  const missing = /^Cannot find (?:module|package) '([^']+)'/.exec(message)?.[1];
  if (missing) return `it imports "${missing}", which was not found. Install it, or fix the path.`;
  const frames = (error instanceof Error && error.stack) || "";
  const place = [...frames.matchAll(/^\s+at (?:.* \()?(.+:\d+):\d+\)?$/gm)]
    .map(([, frame]) => frame ?? "")
    .find((frame) => !/^node:|node_modules/.test(frame));
  const text = message.replace(/\s*\n\s*/g, " ");
  return place && !message.startsWith("ParseError") ? `${text} (${place})` : text;
}

function invalidFile(file: string, problem: string, cause?: unknown): OnceflowError {
  return new OnceflowError("INVALID_INPUT", `${file} ${problem}`, { cause });
}
