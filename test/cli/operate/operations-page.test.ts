import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { expect, test } from "vitest";
import { addOperateCommands } from "../../../src/cli/operate/commands.js";
import { errorCodes } from "../../../src/errors.js";
import { ROOT } from "../../support/apps.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const page = read("docs/operations.md");

/** The codes whose row under this heading has both a cause and a repair. */
function codesUnder(heading) {
  const section = page.split(/^## /m).find((part) => part.startsWith(heading));
  return [...section.matchAll(/^\| `(\w+)` +\| \S[^|]*\| \S[^|]*\|$/gm)]
    .map(([, code]) => code)
    .sort();
}

test("every error code has its cause and repair", () => {
  expect(codesUnder("Error codes")).toEqual(errorCodes.toSorted());
});

test("so has every dead-letter code", () => {
  const [union] = /type DeadLetterCode =[^;]+/.exec(read("src/errors.ts"));
  expect(codesUnder("Dead-letter codes")).toEqual(union.match(/(?<=")\w+(?=")/g).sort());
});

test("every command has --json and an example, and its options are on the page", () => {
  const program = new Command("onceflow");
  addOperateCommands(program);
  const leaves = program.commands.flatMap((command) =>
    command.commands.length > 0 ? command.commands : command,
  );
  expect(leaves).toHaveLength(15);
  for (const command of leaves) {
    let help = "";
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help).toMatch(/--json[^]*Examples?:\n {2}onceflow /);
    for (const { long } of command.options) expect(page).toContain(long);
  }
});
