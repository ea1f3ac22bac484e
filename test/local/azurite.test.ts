import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { AzureBlobStore } from "../../src/azure/blob-store.js";
import { startAzurite } from "../../src/local/azurite.js";

const root = fileURLToPath(new URL("../..", import.meta.url));

function newDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "onceflow-azurite-"));
  onTestFinished(() => rmSync(directory, { recursive: true, maxRetries: 5 }));
  return directory;
}

/** Starts Azurite from another process, which prints the connection string or the error. */
async function startElsewhere(from: string, options = {}) {
  const script = `
    const jiti = (await import(${JSON.stringify(join(root, "node_modules/jiti/lib/jiti.mjs"))})).createJiti(process.cwd());
    const { startAzurite } = await jiti.import(${JSON.stringify(join(from, "src/local/azurite.ts"))});
    console.log(await startAzurite(${JSON.stringify(options)}).then((a) => a.connectionString, (e) => e.message));`;
  const parent = spawn(process.execPath, ["--input-type=module", "-e", script], {
    cwd: from,
    env: { ...process.env, NODE_PATH: "" },
    stdio: ["ignore", "pipe", "inherit"],
  });
  onTestFinished(() => void parent.kill("SIGKILL"));
  return { parent, printed: String((await once(parent.stdout, "data"))[0]).trim() };
}

test("a directory keeps data from one run to the next", async () => {
  const directory = join(newDirectory(), "new folder");
  for (const kind of ["written", "conflict"]) {
    const azurite = await startAzurite({ directory });
    try {
      expect(azurite.connectionString.match(/Endpoint=http:\/\/127\.0\.0\.1:[1-9]/g)).toHaveLength(
        3,
      );
      expect((await new AzureBlobStore("kept", azurite).create("a", Buffer.from("x"))).kind).toBe(
        kind,
      );
    } finally {
      await Promise.all([azurite.close(), azurite.close()]);
    }
  }
});

test("Azurite ends when its parent is killed", async () => {
  const { parent, printed } = await startElsewhere(root);
  const ports = [...printed.matchAll(/127\.0\.0\.1:(\d+)/g)].map(([, port]) => Number(port));
  expect(ports).toHaveLength(3);
  // Azurite keeps a connection that it has answered open for longer than a test may run.
  const sockets = ports.map((port) => connect(port, "127.0.0.1"));
  for (const socket of sockets) {
    socket.write("GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n");
    expect(String(await once(socket, "data"))).toMatch(/connection: keep-alive/i);
  }
  const openCount = () => sockets.filter((socket) => !socket.destroyed).length;
  expect(openCount()).toBe(3);
  for (const socket of sockets) socket.on("error", () => {}).resume();
  parent.kill("SIGKILL");
  await expect.poll(openCount, { timeout: 100_000 }).toBe(0);
});

test("a port that is taken is reported", async () => {
  const server = createServer().listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  await expect(startAzurite({ ports: { table: server.address().port } })).rejects.toThrow(
    /Azurite did not start.*EADDRINUSE/s,
  );
});

test("a missing package is named, with the command that installs it", async () => {
  const app = newDirectory();
  for (const file of ["src/errors.ts", "src/local/azurite.ts"])
    cpSync(join(root, file), join(app, file));
  expect((await startElsewhere(app)).printed).toMatch(
    /^MISSING_DEPENDENCY.*npm install --save-dev azurite/,
  );
});
