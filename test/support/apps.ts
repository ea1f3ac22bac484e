import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished, vi } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** A folder that is removed after the test. Objects are written as JSON. */
export function folderWith(files) {
  const directory = mkdtempSync(join(tmpdir(), "onceflow-test-"));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    const text = typeof content === "string" ? content : JSON.stringify(content);
    writeFileSync(join(directory, name), text);
  }
  return directory;
}

/** A function app with onceflow and the Azure packages installed. */
export function appWith(files) {
  const directory = folderWith({
    "package.json": { type: "module", main: "app.js" },
    "host.json": { version: "2.0" },
    ...files,
  });
  mkdirSync(join(directory, "node_modules"));
  symlinkSync(
    join(ROOT, "node_modules/@azure"),
    join(directory, "node_modules/@azure"),
    "junction",
  );
  symlinkSync(ROOT, join(directory, "node_modules/onceflow"), "junction");
  return directory;
}

/** Waits until the assertions pass. The limit only ends a test that hangs. */
export function eventually(assertions) {
  return vi.waitFor(assertions, { timeout: 100_000, interval: 100 });
}

export function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
