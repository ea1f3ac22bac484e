import type { Command } from "commander";
import { addDoctorCommand } from "./doctor.js";
import { addInfraCommand } from "./infra.js";
import { addInitCommand } from "./init.js";
import { addPackageCommand } from "./package.js";

export function addProjectCommands(program: Command): void {
  addInitCommand(program);
  addInfraCommand(program);
  addPackageCommand(program);
  addDoctorCommand(program);
}
