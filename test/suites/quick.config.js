// `npm test`: every test that needs only Node, except the slow ones.
import { readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import base from "../../vitest.config.js";
import slow from "./slow.config.js";

const root = new URL("../../", import.meta.url);

/** Signs that a file replaces modules or globals, or registers what a process can hold only once. */
const CHANGES_ITS_PROCESS =
  /\bvi\.(mock|doMock|resetModules|spyOn|stub|useFakeTimers)|registerPipeline|setGlobal|\.\.\/functions\//;

const isolated = readdirSync(new URL("test", root), { recursive: true })
  .map((name) => `test/${name.replaceAll("\\", "/")}`)
  .filter((path) => path.endsWith(".test.ts"))
  .filter((path) => CHANGES_ITS_PROCESS.test(readFileSync(new URL(path, root), "utf8")));

/** A batch is bounded, so the heaviest loads must pass in a small heap. */
const loads = [
  "test/engine/{bounds,claims,delivery-progress,large-migrations,retries,uneven-load}.test.ts",
  "test/engine/deadly-*.test.ts",
];

const exclude = [...base.test.exclude, ...slow.test.include];
const project = (test) => ({ ...base, root: fileURLToPath(root), test: { ...base.test, ...test } });

// Loading the library and the SDKs takes longer than most files' tests do. So files share a
// process, except those that could disturb the next file in it.
export default {
  test: {
    maxWorkers: base.test.maxWorkers,
    projects: [
      project({ name: "shared", isolate: false, exclude: [...exclude, ...isolated, ...loads] }),
      project({ name: "isolated", include: isolated, exclude: [...exclude, ...loads] }),
      project({ name: "loads", include: loads, exclude, execArgv: ["--max-old-space-size=512"] }),
    ],
  },
};
