import fs from "node:fs";
import path from "node:path";
import { OnceflowError } from "../../errors.js";

/** A container's process often has the id of the one before it, so our own id proves nothing. */
const heldHere = new Set<string>();

/** Keeps a second hub from writing to the same files. Returns the function that lets go. */
export function lockDirectory(directory: string): () => void {
  fs.mkdirSync(directory, { recursive: true });
  const file = path.join(fs.realpathSync(directory), "hub.lock");
  if (fs.existsSync(file)) {
    const owner = Number(fs.readFileSync(file, "utf8"));
    if (owner === process.pid ? heldHere.has(file) : isRunning(owner)) {
      throw new OnceflowError(
        "INVALID_SETTING",
        `process ${owner} is running a local hub in ${directory}. Stop it, or use another ` +
          `directory. If that process is something else, delete ${file}.`,
      );
    }
    fs.rmSync(file, { force: true });
  }
  fs.writeFileSync(file, String(process.pid), { flag: "wx" });
  heldHere.add(file);
  return () => {
    heldHere.delete(file);
    fs.rmSync(file, { force: true });
  };
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 only asks whether the process exists.
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}
