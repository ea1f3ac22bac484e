import { normalize, resolve } from "node:path";
import type { Command } from "commander";
import { projectAction } from "../action.js";

export function addInitCommand(program: Command): void {
  program
    .command("init")
    .summary("write a new function app")
    .description(
      "Write a small function app: a pipeline, its test, sample events and its infrastructure. " +
        "Nothing is installed, and no file is replaced.",
    )
    .argument("<folder>", "where to write it; created if need be")
    .action(projectAction(init));
}

async function init(folder: string): Promise<void> {
  const { initApp } = await import("./scaffold.js");
  await initApp(resolve(folder));
  const path = normalize(folder);
  const quoted = /^[\w./\\:-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`;
  const steps = [...(path === "." ? [] : [`cd ${quoted}`]), "npm install", "npm start", "npm test"];
  console.log(`Wrote an app in ${path}. Next:\n\n  ${steps.join("\n  ")}`);
}
