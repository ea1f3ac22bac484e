import type { Command } from "commander";
import { addDeadLettersCommand } from "./dead-letters.js";
import { addDevCommand } from "../local/dev.js";
import { addHubCommand } from "../local/hub.js";
import { addLogCommand, addStateCommand, addVerifyCommand } from "./inspect/commands.js";
import { addReplayCommand, addResetCommand, addSkipCommand } from "./repair.js";
import { addStatusCommand } from "./status.js";
import { addResumeCommand, addStopCommand } from "./stop.js";

export function addOperateCommands(program: Command): void {
  addDevCommand(program);
  addHubCommand(program);
  addStatusCommand(program);
  addStateCommand(program);
  addLogCommand(program);
  addVerifyCommand(program);
  addStopCommand(program);
  addResumeCommand(program);
  addDeadLettersCommand(program);
  addSkipCommand(program);
  addResetCommand(program);
  addReplayCommand(program);
}
