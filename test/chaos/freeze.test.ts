import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { eventually, folderWith, ROOT } from "../support/apps.js";

/** The first letter of the process's state: T is stopped, and Z has ended. */
function stateOf(pid) {
  try {
    return execFileSync("ps", ["-o", "stat=", "-p", pid], { encoding: "utf8" }).trim()[0];
  } catch {
    return "Z";
  }
}

test.runIf(process.platform !== "win32")(
  "a paused child does not outlive a parent that is killed",
  async () => {
    // Like the local host, `cat` ends by itself once its parent's pipe closes, if it can run.
    const folder = folderWith({
      "parent.ts": `
      import { spawn } from "node:child_process";
      import { freeze } from ${JSON.stringify(join(ROOT, "test/chaos/freeze.ts"))};
      const { pid } = spawn("cat");
      freeze(pid);
      console.log(String(pid));`,
    });
    const jiti = join(ROOT, "node_modules/.bin/jiti");
    const parent = spawn(process.execPath, [jiti, join(folder, "parent.ts")]);
    onTestFinished(() => void parent.kill("SIGKILL"));
    const pid = String(await once(parent.stdout, "data")).trim();
    await eventually(() => expect(stateOf(pid)).toBe("T"));

    parent.kill("SIGKILL");
    await eventually(() => expect(stateOf(pid)).toBe("Z"));
  },
);
