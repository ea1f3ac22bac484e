import { url as inspectorUrl } from "node:inspector";
import { Worker } from "node:worker_threads";

const BEAT_MS = 250;
const [BEATS, LIMIT_MS] = [0, 1];

// It counts its own beats and not the time, so a process that was paused as a whole is not frozen.
const GUARD = `
const { workerData: shared } = require("node:worker_threads");
let seen, frozenMs = 0;
setInterval(() => {
  const beats = Atomics.load(shared, ${BEATS});
  const limitMs = Atomics.load(shared, ${LIMIT_MS});
  frozenMs = beats === seen && limitMs > 0 ? frozenMs + ${BEAT_MS} : 0;
  seen = beats;
  if (frozenMs <= limitMs + ${BEAT_MS}) return;
  try {
    require("node:fs").writeSync(2, "onceflow: code has kept the thread for longer than callbackTimeout (" +
      limitMs + " ms) during a batch. The process ends, and the next one looks for the cause.\\n");
  } finally {
    process.kill(process.pid, "SIGKILL");
  }
}, ${BEAT_MS});
`;

const watches = new Set<{ readonly limitMs: number }>();
let shared: Int32Array | undefined;

/**
 * No timer can end a callback that loops, since it keeps the thread that runs timers. So a second
 * thread ends the whole process, which the host then starts again.
 */
export function watchForFreeze(limitMs: number): () => void {
  // A debugger stops the thread on purpose.
  const watch = { limitMs: inspectorUrl() === undefined ? limitMs : Infinity };
  watches.add(watch);
  publishLimit();
  return () => {
    watches.delete(watch);
    publishLimit();
  };
}

/** Any of the batches in hand may be the one that has the thread, so the longest limit counts. */
function publishLimit(): void {
  let limitMs = 0;
  for (const watch of watches) limitMs = Math.max(limitMs, watch.limitMs);
  Atomics.store((shared ??= startGuard()), LIMIT_MS, Math.min(limitMs, 2 ** 31 - 1));
}

function startGuard(): Int32Array {
  const memory = new Int32Array(new SharedArrayBuffer(2 * Int32Array.BYTES_PER_ELEMENT));
  setInterval(() => Atomics.add(memory, BEATS, 1), BEAT_MS).unref();
  // The app's own flags, such as a loader or an inspector's port, are not for this thread.
  const guard = new Worker(GUARD, { eval: true, workerData: memory, execArgv: [], env: {} });
  guard.on("error", (error: Error) =>
    console.error(`onceflow cannot watch for freezes: ${error.message}`),
  );
  guard.unref();
  return memory;
}
