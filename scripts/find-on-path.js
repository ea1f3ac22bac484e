import { statSync } from "node:fs";
import { delimiter, join } from "node:path";

/** The file that a shell would run for this command, if there is one. */
export function findOnPath(command) {
  const isWindows = process.platform === "win32";
  const names = isWindows ? [".exe", ".cmd", ".bat"].map((end) => command + end) : [command];
  return (process.env.PATH ?? "")
    .split(delimiter)
    .filter(Boolean)
    .flatMap((folder) => names.map((name) => join(folder, name)))
    .find((path) => {
      try {
        const stats = statSync(path);
        return stats.isFile() && (isWindows || (stats.mode & 0o111) !== 0);
      } catch {
        return false;
      }
    });
}
