import { createInterface } from "node:readline/promises";
import { createAzureServices } from "../../azure/services.js";
import { consoleLogger } from "../../azure/system.js";
import type { PipelineContext } from "../../engine/context.js";
import { pipelineContextOf } from "../../engine/pipeline-context.js";
import { hasCode, messageOf, OnceflowError } from "../../errors.js";
import { toPlainJson } from "../../values/plain-json.js";
import {
  accountOf,
  chooseConnections,
  type ChosenConnections,
  readSources,
} from "../connections.js";
import { EXIT, exitSoon } from "../exit.js";
import { loadPlan } from "../load-pipeline.js";
import { printable, say } from "./output.js";

export interface CommonFlags {
  readonly json?: boolean;
  readonly dev?: boolean;
  readonly yes?: boolean;
}

export interface Session {
  readonly context: PipelineContext;
  /** Says which storage is about to be changed, and where that connection was found. */
  announce(): void;
  /** Shows what is at stake, and throws unless the user agrees. */
  confirm(lines: readonly string[], question: string): Promise<void>;
}

export interface Outcome {
  readonly json: unknown;
  readonly lines: readonly string[];
  /** The command ran, and what it found needs attention. */
  readonly hasFindings?: boolean;
}

class NeedsYes extends OnceflowError {}

/** Loads the pipeline, finds its connections, prints the outcome, and sets the exit status. */
export async function runSession(
  file: string,
  flags: CommonFlags,
  work: (session: Session) => Promise<Outcome>,
): Promise<void> {
  const print = takeStandardOutput();
  let found: ChosenConnections | undefined;
  let close = (): Promise<unknown> => Promise.resolve();
  try {
    const sources = await readSources(process.cwd(), process.env);
    // As under the Functions host, the pipeline's own code finds these in its environment.
    for (const [name, value] of Object.entries(sources.local)) process.env[name] ||= value;
    const plan = await loadPlan(file);
    found = chooseConnections(plan, sources, flags.dev === true);
    const { settings, source } = found;
    const logger = consoleLogger({ level: "warn", write: say });
    const services = createAzureServices({ settings, logger });
    const context = pipelineContextOf(plan, services);
    close = () => Promise.all([context.sinks.close(), services.close()]);

    const { container, connection } = plan.settings;
    const where = `container "${container}" of ${accountOf(settings, connection)}`;
    const announce = (): void => say(`Using connections from ${source}: ${where}.`);
    const outcome = await work({
      context,
      announce,
      async confirm(lines, question) {
        announce();
        lines.forEach(say);
        if (!flags.yes) await ask(question);
      },
    });
    await print(flags.json ? [toPlainJson(outcome.json)] : outcome.lines);
    process.exitCode = outcome.hasFindings ? EXIT.findings : EXIT.success;
  } catch (error) {
    const message = messageOf(error);
    say(`onceflow: ${message}`);
    if (found && (!hasCode(error) || hasCode(error, "INVALID_SETTING", "TIMED_OUT"))) {
      const dev = found.hasUnusedDev ? " Add --dev to use the running `onceflow dev`." : "";
      say(`The connections came from ${found.source}.${dev}`);
    }
    const code = hasCode(error) ? error.code : null;
    if (flags.json) await print([toPlainJson({ error: { code, message } })]);
    process.exitCode = error instanceof NeedsYes ? EXIT.usage : EXIT.failure;
  } finally {
    await close();
    exitSoon();
  }
}

async function ask(question: string): Promise<void> {
  if (!process.stdin.isTTY) {
    const problem = "this needs confirmation, and there is no terminal to ask on";
    throw new NeedsYes("INVALID_INPUT", `${problem}. Add --yes, or --dry-run to only look.`);
  }
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => terminal.once("close", () => resolve("")));
  const answered = terminal.question(`${printable(question)} Type "yes" to go on: `);
  const answer = await Promise.race([answered.catch(() => ""), closed]);
  terminal.close();
  if (answer.trim().toLowerCase() === "yes") return;
  throw new OnceflowError("INVALID_INPUT", "not confirmed, so nothing was changed.");
}

/** What the pipeline's own code and `consoleSink` print goes to standard error, so JSON stays JSON. */
function takeStandardOutput(): (lines: readonly string[]) => Promise<void> {
  const write = process.stdout.write.bind(process.stdout);
  process.stdout.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
    const text = Buffer.from(chunk).toString().split("\n").map(printable).join("\n");
    return process.stderr.write(text, rest.find((part) => typeof part === "function") as never);
  };
  // A reader such as `head` may leave early.
  process.stdout.on("error", () => undefined);
  return (lines) =>
    new Promise((done) =>
      write(lines.map((line) => `${printable(line)}\n`).join(""), () => done()),
    );
}
