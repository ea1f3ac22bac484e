import { join, resolve } from "node:path";
import type { Command } from "commander";
import { OnceflowError } from "../../../errors.js";
import { appOption, projectAction, shown } from "../action.js";

interface InfraFlags {
  readonly app: string;
  readonly out?: string;
  readonly check?: true;
}

export function addInfraCommand(program: Command): void {
  program
    .command("infra")
    .summary("write the Bicep parameters from the app's pipelines")
    .description(
      "Write the hubs, consumer groups, containers and tables that the pipelines use to " +
        "infra/pipelines.json. A folder with no main.bicep gets the templates too.",
    )
    .argument("[pipeline-files...]", "use these in place of the pipelines that the app registers")
    .addOption(appOption())
    .option("--out <folder>", "where the templates are, if not in the app's infra/")
    .option("--check", "write nothing, and fail if the file differs from the code")
    .action(projectAction(infra));
}

async function infra(files: string[], flags: InfraFlags): Promise<void> {
  const { loadApp, loadPlans } = await import("../load-app.js");
  const { driftOf, notesOn, PARAMETERS_FILE, writeInfra } = await import("./parameters.js");
  const directory = resolve(flags.out ?? join(flags.app, "infra"));
  const file = shown(join(directory, PARAMETERS_FILE));
  const plans =
    files.length > 0 ? await loadPlans(files) : (await loadApp(resolve(flags.app))).plans;
  for (const note of notesOn(plans)) console.error(`Note: ${note}`);

  const drift = flags.check ? driftOf(directory, plans) : [];
  if (drift.length > 0) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `${file} differs from the code. Run \`onceflow infra\`.\n  ${drift.join("\n  ")}`,
    );
  }
  const written = flags.check ? [] : writeInfra(directory, plans);
  for (const path of written) console.log(`Wrote ${shown(join(directory, path))}`);
  if (written.length === 0) console.log(`${file} matches the code.`);
}
