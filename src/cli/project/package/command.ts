import { join, resolve } from "node:path";
import type { Command } from "commander";
import { appOption, projectAction, shown } from "../action.js";

interface PackageFlags {
  readonly app: string;
  readonly out?: string;
  readonly include?: string[];
  readonly exclude?: string[];
}

export function addPackageCommand(program: Command): void {
  program
    .command("package")
    .summary("zip the built app for deployment")
    .description(
      'Zip host.json, package.json, the top folder of its "main" and the installed production ' +
        "dependencies, after checking that the app loads with those alone.",
    )
    .addOption(appOption())
    .option("--out <file>", "where to write the zip, if not to the app's .onceflow/app.zip")
    .option("--include <paths...>", "more files and folders of the app to put in")
    .option("--exclude <paths...>", "files and folders of the app to leave out")
    .action(projectAction(zip));
}

async function zip({ app, include = [], exclude = [], ...flags }: PackageFlags): Promise<void> {
  const { packageApp } = await import("./archive.js");
  const out = resolve(flags.out ?? join(app, ".onceflow/app.zip"));
  const made = await packageApp({ directory: resolve(app), out, include, exclude });
  if (made.addOns.length > 0 && `${process.platform}-${process.arch}` !== "linux-x64") {
    console.error(
      `Note: ${made.addOns[0]} was installed for this machine, and Azure runs Linux on x64. ` +
        "If the app fails to load there, install and package it on such a machine.",
    );
  }
  const size = `${(made.bytes / 1e6).toFixed(1)} MB`;
  console.log(
    `Wrote ${shown(out)}: ${made.functions} functions, ${made.packages} packages, ${size}.`,
  );
}
