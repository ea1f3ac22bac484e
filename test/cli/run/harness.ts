import { folderWith } from "../../support/apps.js";
import { onceflow } from "../../support/cli.js";

export const jsonl = (rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join("");

export const pipelineFile = (body, options = "{}") => `
  import * as o from "onceflow";
  export default o.pipeline("test", (p) => { ${body} }, ${options});`;

/** Starts `onceflow run` in a folder with these files and a pipeline with this body. */
export function start(body, files, args, { options, env } = {}) {
  const cwd = folderWith({ "p.ts": pipelineFile(body, options), ...files });
  return Object.assign(onceflow(["run", "p.ts", ...args.split(" ")], { cwd, env }), { cwd });
}

export async function finished(started) {
  const status = await started.exited;
  const lines = started.stdout.split("\n").slice(0, -1);
  return { ...started, status, rows: lines.map((line) => JSON.parse(line)) };
}

export const run = (...args) => finished(start(...args));
