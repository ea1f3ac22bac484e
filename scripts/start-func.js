// Runs the built app in the current folder under Azure Functions Core Tools, against Azurite and
// the local hub. Arguments go to `func start`.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { loadApp } from "../dist/src/cli/project/load-app.js";
import { startLocalStack } from "../dist/src/local/stack.js";
import { findOnPath } from "./find-on-path.js";

async function start() {
  const func = findOnPath("func");
  if (!func) {
    throw new Error(
      "Azure Functions Core Tools is not installed: there is no `func` on the PATH.\n" +
        "Install it with `npm install --global azure-functions-core-tools@4`, or use " +
        "`npm run dev`, which needs nothing else.",
    );
  }
  const stack = await startLocalStack((await loadApp(process.cwd())).plans);
  try {
    console.error("To send events or read results from another terminal:");
    console.error(`  export EventHubConnection='${stack.hubConnectionString}'`);
    console.error(`  export AzureWebJobsStorage='${stack.storageConnectionString}'\n`);
    const isBatchFile = /\.(cmd|bat)$/i.test(func);
    const child = spawn(isBatchFile ? `"${func}"` : func, ["start", ...process.argv.slice(2)], {
      // Core Tools lets the environment win over local.settings.json.
      env: { ...process.env, ...stack.settings, FUNCTIONS_WORKER_RUNTIME: "node" },
      stdio: "inherit",
      shell: isBatchFile,
    });
    // The stack must outlive the host. A terminal sends Ctrl+C to `func` by itself.
    process.on("SIGINT", () => process.stdin.isTTY || child.kill("SIGINT"));
    process.on("SIGTERM", () => child.kill("SIGTERM"));
    const [status, signal] = await once(child, "exit");
    return status ?? (["SIGINT", "SIGTERM"].includes(signal) ? 0 : 1);
  } finally {
    await stack.close();
  }
}

// The app was loaded here too, and may have left a timer running.
process.exit(
  await start().catch((error) => {
    console.error(error.message);
    return 1;
  }),
);
