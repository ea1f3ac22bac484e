import { readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";

export const DATA_FOLDER = ".onceflow";

/**
 * The file through which other commands find a folder's running `onceflow dev`. It holds no secret:
 * the keys in its connection strings are the emulators' public ones.
 */
export interface RunningDev {
  readonly pid: number;
  readonly settings: Readonly<Record<string, string>>;
}

const pathIn = (directory: string): string => join(directory, DATA_FOLDER, "dev.json");

/** Undefined if `onceflow dev` is not running, even if a killed one left its file behind. */
export async function findRunningDev(directory: string): Promise<RunningDev | undefined> {
  try {
    const dev = JSON.parse(await readFile(pathIn(directory), "utf8")) as RunningDev;
    // Signal 0 only asks whether the process exists. In a container, the dead one's id may be ours.
    return dev.pid > 0 && dev.pid !== process.pid && process.kill(dev.pid, 0) ? dev : undefined;
  } catch {
    return undefined;
  }
}

export async function writeDevFile(
  directory: string,
  settings: RunningDev["settings"],
): Promise<void> {
  const path = pathIn(directory);
  await writeFile(`${path}.new`, JSON.stringify({ pid: process.pid, settings }, null, 2));
  await rename(`${path}.new`, path);
}

export function removeDevFile(directory: string): Promise<void> {
  return rm(pathIn(directory), { force: true });
}
