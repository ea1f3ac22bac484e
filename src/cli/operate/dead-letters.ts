import { type Command, Option } from "commander";
import type { DeadLetterCode, OnceflowError } from "../../errors.js";
import { shardName } from "../../log/paths.js";
import { wholeNumber } from "../flags.js";
import type { JudgedLetter, LetterFilter } from "../../engine/repair/find-letters.js";
import { bodyFields, fields, shortened, table } from "./output.js";
import type { RedriveOptions } from "../../engine/repair/redrive.js";
import type { CommonFlags, Outcome, Session } from "./session.js";
import { counted } from "../terminal.js";
import {
  DRY_RUN_NOTE,
  DRY_RUN_OPTION,
  listLimit,
  operate,
  pipelineCommand,
  pointInTime,
  SHARD_OPTION,
} from "./common.js";

const CODES = Object.keys({
  ...{ UNDECODABLE: 0, SCHEMA_MISMATCH: 0, BAD_EVENT_TIME: 0, TOO_EARLY: 0, BAD_KEY: 0 },
  ...{ BAD_VALUE: 0, CALLBACK_THREW: 0, LATE: 0, TOO_LARGE: 0, ROW_REFUSED: 0 },
  ...{ KEY_IN_TWO_PARTITIONS: 0, DATA_LOSS: 0, KILLS_PROCESS: 0, SKIPPED: 0 },
} satisfies Record<DeadLetterCode, 0>);

const REASON_CHARACTERS = 80;

type ListFlags = CommonFlags & LetterFilter & { readonly limit: number };

export function addDeadLettersCommand(program: Command): void {
  const letters = program
    .command("dead-letters")
    .summary("list, show and redrive what a pipeline has refused")
    .description("List, show and redrive what a pipeline has refused. `list` is the default.")
    .addHelpText("after", "\nExample:\n  onceflow dead-letters functions/flight-delays.ts");

  withFilters(
    pipelineCommand(letters, "list", {
      summary: "list dead letters",
      description: "List the dead letters that have not been redriven, by shard. It only reads.",
      findings: "a blob of dead letters is damaged",
      examples: ["dead-letters list functions/flight-delays.ts --code SCHEMA_MISMATCH --since 2h"],
      isDefault: true,
    }),
  )
    .option("--all", "also those that were redriven, or are from before a reset")
    .option("--limit <letters>", "the most letters to show", listLimit, 100)
    .action((file: string, flags: ListFlags) => operate(file, flags, (s) => list(s, flags)));

  pipelineCommand(letters, "show", {
    summary: "show one dead letter",
    description: "Show a dead letter, with its event's body and the refused record. It only reads.",
    examples: [
      "dead-letters show functions/flight-delays.ts 1772366400000/flights/0/000000000012:1",
    ],
  })
    .argument("<id>", "as `dead-letters list` shows it")
    .action((file: string, id: string, flags: CommonFlags) =>
      operate(file, flags, async ({ context }) => {
        const { findLetters } = await import("../../engine/repair/find-letters.js");
        const found = await findLetters(context, { ids: [id] }, () => undefined).next();
        const letter = describeLetter(found.value as JudgedLetter);
        return { json: letter, lines: fields(letter) };
      }),
    );

  withFilters(
    pipelineCommand(letters, "redrive", {
      summary: "put dead letters back where they were refused",
      description:
        "Put dead letters back at the step that refused them, through this file's code. Each " +
        "counts once, however often this is run. One that is refused again becomes a new letter.",
      findings: "some letters cannot be redriven, or were refused again",
      examples: ["dead-letters redrive functions/flight-delays.ts --code CALLBACK_THREW --dry-run"],
    }),
  )
    .argument("[ids...]", "only these letters")
    .option("--limit <letters>", "the most letters to redrive", wholeNumber(1, 1e9))
    .option(...DRY_RUN_OPTION)
    .action((file: string, ids: string[], flags: CommonFlags & RedriveOptions) =>
      operate(file, flags, (session) => putBack(session, { ...flags, ids })),
    );
}

function withFilters(command: Command): Command {
  return command
    .addOption(new Option("--code <code>", "only letters with this code").choices(CODES))
    .option("--step <name>", "only what this source, step or sink refused")
    .option(...SHARD_OPTION)
    .option(
      "--since <time>",
      "only events enqueued since an ISO time, or an age such as 2h",
      pointInTime,
    );
}

async function list({ context }: Session, flags: ListFlags): Promise<Outcome> {
  const { findLetters } = await import("../../engine/repair/find-letters.js");
  const damage: string[] = [];
  const letters: JudgedLetter[] = [];
  for await (const letter of findLetters(context, flags, ({ message }) => damage.push(message))) {
    if (letter.status === "redriven" && !flags.all) continue;
    if (letters.push(letter) > flags.limit) break;
  }
  const hasMore = letters.splice(flags.limit).length > 0;
  const rows = letters.map(({ id, status, letter: { code, step, reason } }) => {
    return [id, code, step, status, shortened(reason, REASON_CHARACTERS)];
  });
  const none = `No dead letters${flags.all ? "" : ". Add --all for those redriven, or from before a reset"}.`;
  return {
    json: { letters: letters.map(describeLetter), hasMore, damage },
    lines: [
      ...(rows.length > 0 ? table(["id", "code", "step", "status", "reason"], rows) : [none]),
      ...(hasMore ? ["There are more. Raise --limit, or add a filter."] : []),
      ...damage,
    ],
    hasFindings: damage.length > 0,
  };
}

async function putBack(session: Session, options: RedriveOptions): Promise<Outcome> {
  const { redrive } = await import("../../engine/repair/redrive.js");
  const { dryRun: isDryRun = false } = options;
  if (!isDryRun) session.announce();
  const damage: string[] = [];
  const onDamage = ({ message }: OnceflowError): void => void damage.push(message);
  const result = await redrive(session.context, options, onDamage);
  const { redriven, alreadyRedriven, notRedrivable, newDeadLetters } = result;
  const lines = [
    `${isDryRun ? "Would redrive" : "Redrove"} ${counted(redriven, "dead letter")}.`,
    alreadyRedriven > 0 && `Left out ${alreadyRedriven} that had been redriven before.`,
    ...[...notRedrivable].map(([obstacle, count]) => `Left out ${count}: ${obstacle}.`),
    newDeadLetters > 0 &&
      `That made ${counted(newDeadLetters, "new dead letter")}. See \`onceflow dead-letters list\`.`,
    ...damage,
    isDryRun && DRY_RUN_NOTE,
  ];
  return {
    json: { isDryRun, ...result, damage },
    lines: lines.filter((line) => line !== false),
    hasFindings: notRedrivable.size + newDeadLetters + damage.length > 0,
  };
}

/** All that is worth showing of a letter. */
function describeLetter({ id, status, obstacle, shard, letter }: JudgedLetter): object {
  const shown = { ...letter, body: undefined, reentry: undefined };
  return { id, status, obstacle, shard: shardName(shard), ...shown, ...bodyFields(letter.body) };
}
