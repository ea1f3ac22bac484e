import { readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { BlobServiceClient } from "@azure/storage-blob";
import { expect, onTestFinished } from "vitest";
import { createAzureServices } from "../../src/azure/services.js";
import { loadPlan } from "../../src/cli/load-pipeline.js";
import { startLocalStack } from "../../src/local/stack.js";
import { readStatus } from "../../src/monitor/status.js";
import { launch } from "../local/host/harness.js";
import { appWith, ROOT } from "../support/apps.js";
import { onceflow } from "../support/cli.js";

/** Only ends a test that hangs. */
const GIVE_UP_MS = 240_000;

const APP = `
  import { registerPipeline } from "onceflow/azure";
  import pipeline from "./pipeline.js";
  registerPipeline(pipeline);`;

/** Azurite, the hubs and an app's folder for a pipeline that writes to `blobSink("rows")`. */
export async function siteOf(source, { partitions = 4, files = {}, expectsLetters = false } = {}) {
  const directory = appWith({
    "app.js": APP,
    "pipeline.js": source,
    "host.json": readFileSync(join(ROOT, "host.json"), "utf8"),
    ...files,
  });
  const plan = await loadPlan(join(directory, "pipeline.js"));
  const { settings, storageConnectionString, close } = await startLocalStack([plan], {
    partitions,
  });
  const services = createAzureServices({ settings });
  onTestFinished(() => services.close().then(close));
  const hub = (name) => services.hub(name, "EventHubConnection");
  const readRows = linesIn(storageConnectionString, "rows", "");
  const readLetters = linesIn(storageConnectionString, "onceflow", `${plan.name}/dead-letters/`);
  const stateErrors = [];

  /** Gives the first truthy result. A dead letter or too much state fails the test at once. */
  async function until(what, look) {
    for (const startMs = Date.now(); Date.now() - startMs < GIVE_UP_MS; await sleep(250)) {
      const result = await look();
      const letters = (await readLetters()).map(({ code, reason }) => `${code}: ${reason}`);
      if (!expectsLetters) expect(letters.length, `dead letters, such as ${letters[0]}`).toBe(0);
      expect(stateErrors[0]).toBeUndefined();
      if (result) return result;
    }
    const { stdout } = await cli("status", "pipeline.js");
    throw new Error(
      `Gave up waiting for ${what}, with ${(await readRows()).length} rows.\n${stdout}`,
    );
  }

  async function cli(...args) {
    const run = onceflow(args, { cwd: directory, env: settings });
    const status = await run.exited;
    return { status, stdout: run.stdout, stderr: run.stderr };
  }

  return {
    directory,
    hub,
    cli,
    until,
    readRows,
    readLetters,
    status: () => readStatus(plan, services),
    /** The app on the local host, which may die before it is ready. */
    host: (env = {}) => launch(directory, { settings: { ...settings, ...env } }),
    async start() {
      const onLine = (line) => line.includes("STATE_TOO_LARGE") && stateErrors.push(line);
      const app = launch(directory, { settings, onLine });
      await app.ready;
      return app;
    },
    worker: (env = {}, flags = []) =>
      onceflow(["worker", "pipeline.js", ...flags], {
        cwd: directory,
        env: { ...settings, ...env },
      }),
    send(name, partition, events) {
      const bodies = events.map((event) => ({ body: Buffer.from(JSON.stringify(event)) }));
      return hub(name).send({ partition: String(partition) }, bodies);
    },
    untilRows: (what, isEnough) => until(what, async () => isEnough(await readRows())),
    /** Stops the app first, so that nothing which it had under way is missed. */
    async finalRows(app) {
      expect(await app.stop()).toEqual({ code: 0, signal: null });
      return until("the last rows", readRows);
    },
  };
}

/** Reads JSON Lines with the SDK alone. These blobs never change, so each is read once. */
function linesIn(connectionString, containerName, prefix) {
  const service = BlobServiceClient.fromConnectionString(connectionString);
  const container = service.getContainerClient(containerName);
  const blobs = new Map();
  return async () => {
    if (!(await container.exists())) return [];
    for await (const { name } of container.listBlobsFlat({ prefix })) {
      if (blobs.has(name)) continue;
      const { readableStreamBody } = await container.getBlobClient(name).download();
      blobs.set(name, parseLines(await text(readableStreamBody)));
    }
    return [...blobs.values()].flat();
  };
}

export function parseLines(lines) {
  return lines.split("\n").flatMap((line) => (line === "" ? [] : [JSON.parse(line)]));
}

/** Runs the cases at once, since they mostly wait, and fails only when all have ended. */
export async function sideBySide(cases) {
  const named = Object.entries(cases);
  const outcomes = await Promise.allSettled(named.map(([name, run]) => run(name)));
  const errors = outcomes.flatMap(({ status, reason }, index) =>
    status === "rejected" ? new Error(`${named[index][0]}: ${reason}`, { cause: reason }) : [],
  );
  if (errors.length > 0) throw new AggregateError(errors, errors.join("\n"));
}

export const range = (length) => Array.from({ length }, (_, index) => index);
