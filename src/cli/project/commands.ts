import type { Command } from "commander";
import { addDoctorCommand } from "./doctor/command.js";
import { addInfraCommand } from "./infra/command.js";
import { addInitCommand } from "./init/command.js";
import { addPackageCommand } from "./package/command.js";

export function addProjectCommands(program: Command): void {
  addInitCommand(program);
  addInfraCommand(program);
  addPackageCommand(program);
  addDoctorCommand(program);
}
