import { execFile, execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as fs from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { promisify } from "node:util";

const DEBIAN_FOLDER = "/usr/lib/postgresql";

/** A private, empty PostgreSQL on loopback. No server that already runs is touched. */
export async function startPostgres() {
  const bin = findPrograms();
  const home = fs.mkdtempSync(join(tmpdir(), "onceflow-postgres-"));
  const remove = () => fs.rmSync(home, { recursive: true, force: true });
  try {
    const password = randomBytes(12).toString("hex");
    fs.writeFileSync(join(home, "password"), password);
    const options = { cwd: home, ...handOver(home) };
    const init = "-D data -U test --pwfile password -A password -E UTF8 --no-locale --no-sync";
    await promisify(execFile)(join(bin, "initdb"), init.split(" "), options);
    const { port, stop } = await serve(join(bin, "postgres"), options);
    return {
      port,
      url: (at = port) => `postgres://test:${password}@127.0.0.1:${at}/postgres?sslmode=disable`,
      close: () => stop().finally(remove),
    };
  } catch (error) {
    remove();
    throw error;
  }
}

/** Debian and Ubuntu keep the server off the PATH, in a folder for each version. */
function findPrograms() {
  const versions = fs.existsSync(DEBIAN_FOLDER) ? fs.readdirSync(DEBIAN_FOLDER) : [];
  const installed = [
    ...(process.env.PATH ?? "").split(delimiter),
    ...versions.sort((a, b) => b - a).map((version) => join(DEBIAN_FOLDER, version, "bin")),
  ];
  const chosen = process.env.POSTGRES_BIN;
  const folder = (chosen ? [chosen] : installed).find((folder) =>
    ["initdb", "initdb.exe"].some((name) => fs.existsSync(join(folder, name))),
  );
  if (folder) return resolve(folder);
  throw new Error(
    `There is no initdb ${chosen ? `in ${chosen}` : "on the PATH"}. ` +
      "Install the PostgreSQL server, or set POSTGRES_BIN to the folder of its programs.",
  );
}

/** PostgreSQL refuses to run as root, so root gives the folder to `nobody`. */
function handOver(home) {
  if (process.getuid?.() !== 0) return {};
  const [uid, gid] = ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "nobody"])));
  for (const name of ["", ...fs.readdirSync(home)]) fs.chownSync(join(home, name), uid, gid);
  return { uid, gid };
}

async function serve(binary, options, attemptsLeft = 3) {
  const port = await freePort();
  const settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off"];
  const args = ["-D", "data", "-p", String(port), ...settings.flatMap((s) => ["-c", s])];
  const server = spawn(binary, args, { ...options, stdio: ["ignore", "ignore", "pipe"] });
  const kill = () => server.kill("SIGQUIT");
  process.once("exit", kill);
  const closed = once(server, "close").finally(() => process.off("exit", kill));
  let log = "";
  const ready = new Promise((settle) => {
    server.stderr.on("data", (text) => {
      log = (log + text).slice(-4000);
      if (log.includes("ready to accept connections")) settle(true);
    });
  });
  if (await Promise.race([ready, closed.then(() => false)])) {
    return { port, stop: () => (kill(), closed) };
  }
  // Something else may have taken the port in the meantime.
  if (attemptsLeft > 1) return serve(binary, options, attemptsLeft - 1);
  throw new Error(`PostgreSQL did not start:\n${log}`);
}

async function freePort() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  return port;
}
