// `npm start`: real flights go through the function app, which is killed midway.
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { messageOf } from "../src/errors.js";
import { spawnApp, type AppProcess } from "../src/local/app-process.js";
import { startLocalStack } from "../src/local/stack.js";
import { compareFlights, compareRows, dailyTotals, type DailyRow } from "./check.js";
import { readFlights, sendFlights } from "./flights.js";
import { formatCount, Progress } from "./progress.js";
import { countHandled, readArchive, readDailyDelays } from "./read-back.js";

const HUB = "flights";
const PARTITIONS = 4;
/** The app dies at work on a backlog. The last flights are held back, so it cannot have finished. */
const KILL_AFTER_FLIGHTS = 8000;
const SENT_BEFORE_KILL = 16_000;
const STALL_TIMEOUT_MS = 90_000;

const flights = await readFlights();
const progress = new Progress(flights.length);
let app: AppProcess | undefined;
let isInterrupted = false;

progress.say("Starting Azurite and a local Event Hubs server...");
const starting = startLocalStack([], { partitions: PARTITIONS });

async function run(): Promise<boolean> {
  const stack = await starting;
  const storage = stack.storageConnectionString;
  const send = (from: number, to?: number): Promise<void> =>
    sendFlights(stack.hubConnectionString, HUB, flights.slice(from, to), (count) => {
      progress.sent += count;
      progress.draw();
    });
  const startApp = async (): Promise<AppProcess> => {
    app = spawnApp({
      directory: fileURLToPath(new URL("../..", import.meta.url)),
      settings: stack.settings,
      prepare: stack.provide,
      logLevel: "warn",
      onLine: (line) => progress.say(`  app: ${line}`),
    });
    await app.ready;
    return app;
  };

  progress.say("Starting the function app...");
  const first = await startApp();
  progress.say(`Sending ${formatCount(flights.length)} flights over ${PARTITIONS} partitions...`);
  await Promise.all([
    send(0, SENT_BEFORE_KILL),
    untilHandled(KILL_AFTER_FLIGHTS, first, storage).then(() => first.kill()),
  ]);
  const { signal } = await first.exited;
  const archivedAtKill = (await readArchive(storage)).length;
  const checkpointed = await countHandled(storage, HUB);
  progress.say(
    `Killed the app with ${signal}: ${formatCount(archivedAtKill)} of ` +
      `${formatCount(flights.length)} flights were archived, and ${formatCount(checkpointed)} ` +
      "checkpointed by the host.",
  );

  progress.say("Restarting the app...");
  const [second] = await Promise.all([startApp(), send(SENT_BEFORE_KILL)]);
  await untilHandled(flights.length, second, storage);
  await second.stop();

  progress.say("Reading the table and the blobs back...");
  const [archive, rows] = await Promise.all([readArchive(storage), readDailyDelays(storage)]);
  printBusiest(rows);
  const blobs = compareFlights(flights, archive);
  const table = compareRows(dailyTotals(flights), rows);
  console.log(
    `Blobs: ${formatCount(archive.length)} flights, of ${formatCount(blobs.expected)} sent. ` +
      `${blobs.missing} lost, ${blobs.extra} doubled.\n` +
      `Table: ${formatCount(rows.length)} rows, of ${formatCount(table.expected)} computed from ` +
      `the file. ${table.missing} missing or wrong, ${table.extra} unexpected.\n`,
  );
  const wasMidway = signal === "SIGKILL" && archivedAtKill > 0 && archivedAtKill < flights.length;
  if (!wasMidway) throw new Error("the SIGKILL did not land midway, so the run proves nothing.");
  return blobs.missing + blobs.extra + table.missing + table.extra === 0;
}

async function untilHandled(count: number, running: AppProcess, storage: string): Promise<void> {
  let hasEnded = false;
  void running.exited.then(() => (hasEnded = true));
  let movedAtMs = Date.now();
  while (progress.handled < count) {
    if (hasEnded) throw new Error("the app ended by itself.");
    if (Date.now() - movedAtMs > STALL_TIMEOUT_MS) throw new Error("the app made no progress.");
    await sleep(200);
    const handled = await countHandled(storage, HUB);
    if (handled > progress.handled) movedAtMs = Date.now();
    progress.handled = handled;
    progress.draw();
  }
}

function printBusiest(rows: readonly DailyRow[]): void {
  console.log("\n  origin  day         flights  average delay");
  for (const { origin, day, flights, delay } of rows
    .toSorted((a, b) => b.flights - a.flights)
    .slice(0, 5)) {
    const figures = `${String(flights).padStart(7)}  ${delay.toFixed(1).padStart(9)} min`;
    console.log(`  ${origin.padEnd(6)}  ${day}  ${figures}`);
  }
  console.log();
}

/** The stack keeps everything in memory, so its processes are all there is to clean up. */
async function exit(code: number): Promise<never> {
  const stack = await starting.catch(() => undefined);
  await Promise.allSettled([app?.kill(), stack?.close()]);
  process.exit(code);
}

for (const [signal, code] of [
  ["SIGINT", 130],
  ["SIGTERM", 143],
] as const) {
  process.on(signal, () => {
    isInterrupted = true;
    progress.say("Interrupted. Stopping...");
    void exit(code);
  });
}

const failure = await run().then(
  (isExact) => (isExact ? undefined : "the results differ from the file."),
  messageOf,
);
if (!isInterrupted) {
  const seconds = process.uptime().toFixed(0);
  progress.say(
    failure === undefined
      ? `PASS: every flight was counted exactly once, across a SIGKILL (${seconds} s).`
      : `FAIL: ${failure}`,
  );
  await exit(failure === undefined ? 0 : 1);
}
