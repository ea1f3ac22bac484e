// npm runs this after an install in this folder, before it packs, and when it installs from git.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const compiler = join(root, "node_modules/typescript/bin/tsc");

function node(script, ...args) {
  // `npm pack --dry-run` must still install, and the output of `npm pack --json` must stay JSON.
  const env = { ...process.env, npm_config_dry_run: "false", npm_config_json: "false" };
  const options = { cwd: root, env, stdio: ["ignore", process.stderr, process.stderr] };
  const { status } = spawnSync(process.execPath, [script, ...args], options);
  if (status !== 0) process.exit(status ?? 1);
}

/** The compiler never removes what it built from a file that has since gone. */
function removeOrphans() {
  for (const path of readdirSync(join(root, "dist"), { recursive: true })) {
    const source = path.replace(/\.(js|js\.map|d\.ts)$/, ".ts");
    if (source !== path && !existsSync(join(root, source))) rmSync(join(root, "dist", path));
  }
}

if (!existsSync(compiler)) {
  if (!["pack", "publish"].includes(process.env.npm_command)) {
    console.error("onceflow was not built, since its development dependencies are left out.");
    process.exit(0);
  }
  node("scripts/install-if-needed.js");
}
node(compiler, "-p", "tsconfig.json");
removeOrphans();
chmodSync(join(root, "dist/src/cli/main.js"), 0o755);
