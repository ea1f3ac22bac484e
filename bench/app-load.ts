import { spawnSync } from "node:child_process";
import { mkdir, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { unzipSync } from "fflate";
import { packageApp } from "../src/cli/project/package/archive.js";
import { atMost, check, median, type Section, timeMs } from "./measure.js";

const ROUNDS = 7;

/** From a new Node process to the last function registered, in the unpacked deployment zip. */
export const appLoad: Section = async () => {
  const folder = await mkdtemp(join(tmpdir(), "onceflow-bench-"));
  try {
    const out = join(folder, "app.zip");
    const directory = fileURLToPath(new URL("../..", import.meta.url));
    await packageApp({ directory, out, include: [], exclude: ["dist/demo", "dist/bench"] });
    for (const [name, bytes] of Object.entries(unzipSync(await readFile(out)))) {
      await mkdir(dirname(join(folder, name)), { recursive: true });
      await writeFile(join(folder, name), bytes);
    }
    const load = (): void => {
      const { status } = spawnSync(process.execPath, ["dist/functions/app.js"], { cwd: folder });
      check(status === 0, "The packaged app");
    };
    const times: number[] = [];
    for (let round = 0; round < ROUNDS; round++) times.push(await timeMs(load));
    const ms = median(times);
    const measure = "Starting Node and loading the packaged app";
    return [{ measure, result: `${ms.toFixed(0)} ms`, target: atMost(ms, 500, " ms") }];
  } finally {
    await rm(folder, { recursive: true });
  }
};
