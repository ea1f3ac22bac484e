import { onTestFinished } from "vitest";
import { spawnApp } from "../../../src/local/app-process.js";

/** Begins each fixture app. What it passes to `report` appears in the running app's `reports`. */
export const PRELUDE = `
  import { app } from "@azure/functions";
  const report = (value) => console.log("REPORT " + JSON.stringify(value));
`;

export function launch(directory, options = {}) {
  const reports = [];
  const app = spawnApp({
    directory,
    settings: {},
    onLine: (line) => line.startsWith("REPORT ") && reports.push(JSON.parse(line.slice(7))),
    ...options,
  });
  onTestFinished(() => app.kill());
  return { ...app, reports };
}
