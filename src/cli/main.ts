#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command, CommanderError } from "commander";
import { hasCode } from "../errors.js";
import { addOperateCommands } from "./operate/commands.js";
import { addProjectCommands } from "./project/commands.js";
import { addRunCommand } from "./run/command.js";
import { addSendCommand } from "./send/command.js";
import { addWorkerCommand } from "./worker/command.js";
import { EXIT } from "./exit.js";

const { version } = createRequire(import.meta.url)("onceflow/package.json") as { version: string };

const program = new Command("onceflow")
  .description("Exactly-once stream processing for Azure Functions.")
  .version(version)
  .showHelpAfterError("Add --help to see the usage.")
  .addHelpText(
    "after",
    "\nExit status: 0 on success, 1 on failure, 2 on wrong usage, 3 if a command that inspects found something.",
  )
  .exitOverride();

// Each command imports its heavy modules inside its action, so that the others start quickly.
addRunCommand(program);
addWorkerCommand(program);
addSendCommand(program);
addProjectCommands(program);
addOperateCommands(program);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    // Commander has already printed the help or the complaint.
    process.exitCode = error.exitCode === 0 ? EXIT.success : EXIT.usage;
  } else {
    // Our own errors say all that is needed. Any other is a bug, and its stack helps.
    console.error(hasCode(error) ? `onceflow: ${error.message}` : error);
    process.exitCode = EXIT.failure;
  }
}
