import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { format } from "node:util";
import { testPipeline } from "onceflow/testing";
import ts from "typescript";
import { afterAll, beforeEach, describe, expect, test, vi } from "vitest";
import { registeredPlans } from "../../src/azure/registry.js";
import { nodesOfKind } from "../../src/pipeline/nodes.js";
import { asPipeline, isPipeline, planOf } from "../../src/pipeline/plan.js";

const TRIALS = Object.assign(
  {},
  ...Object.values(import.meta.glob("./trials/*.ts", { eager: true, import: "TRIALS" })),
);

const root = resolve(import.meta.dirname, "../..");
const pages = ["README.md", ...readdirSync(join(root, "docs")).map((name) => `docs/${name}`)]
  .filter((page) => page.endsWith(".md"))
  .map((page) => ({ page, text: readFileSync(join(root, page), "utf8") }));

// Inside the package, so that "onceflow" resolves as it does for a user.
const folder = join(root, ".onceflow", `examples-${process.pid}`);
afterAll(() => rmSync(folder, { recursive: true, force: true }));

/** An example whose first line is a comment such as `// src/totals.ts` can be imported by that name. */
const examples = pages.flatMap(({ page, text }) =>
  [...text.matchAll(/^```ts\n([^]*?)^```$/gm)].map(([, code], index) => {
    const name = /^\/\/ ([\w/.-]+\.ts)\n/.exec(code)?.[1] ?? `example-${index + 1}.ts`;
    const path = join(folder, basename(page, ".md"), name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, code);
    return { title: `${page}: ${name}`, page, code, path, isTest: code.includes('from "vitest"') };
  }),
);

const namesIn = (code) => [...code.matchAll(/\bpipeline\(\s*"([^"]+)"/g)].map(([, name]) => name);

test("every example compiles", () => {
  const program = ts.createProgram(
    examples.map(({ path }) => path),
    {
      strict: true,
      noEmit: true,
      skipLibCheck: true,
      types: ["node"],
      target: ts.ScriptTarget.ES2023,
      module: ts.ModuleKind.NodeNext,
    },
  );
  const host = {
    getCanonicalFileName: String,
    getCurrentDirectory: () => folder,
    getNewLine: () => "\n",
  };
  expect(examples.length).toBeGreaterThan(10);
  expect(ts.formatDiagnostics(ts.getPreEmitDiagnostics(program), host)).toBe("");
});

for (const { title, path } of examples.filter(({ isTest }) => isTest)) {
  describe(title, () => import(path));
}

/** Loads an example, and gives the pipelines that it exports or registers. */
async function load(path) {
  const exported = Object.values(await import(path)).filter(isPipeline);
  // Examples share names and hubs, and an app takes each only once.
  return [...exported, ...registeredPlans().splice(0).map(asPipeline)];
}

async function check(page, pipeline) {
  const trial = TRIALS[`${page}: ${pipeline.name}`];
  if (!trial) throw new Error(`Add "${page}: ${pipeline.name}" to a file of test/docs/trials.`);
  const { events, send, before, after, rows, ...options } = trial;
  const run = testPipeline(pipeline, { now: new Date("2026-03-02T12:00:00Z"), ...options });
  await before?.(run);
  await run.deliver(events, send);
  await after?.(run);
  await run.finish();

  expect(run.deadLetters(), "dead letters").toEqual([]);
  const sinks = nodesOfKind(planOf(pipeline).nodes, "sink").map(({ name }) => name);
  const written = Object.fromEntries(sinks.map((name) => [name, run.rows(name)]));
  expect(written, "rows by sink").toEqual(rows);
  expect(Object.values(written).flat()).not.toEqual([]);
}

describe("examples that are not tests", () => {
  const programs = examples.filter(({ isTest }) => !isTest);

  beforeEach(() => {
    // Outside a host, the Functions library warns.
    vi.spyOn(console, "warn").mockImplementation(() => undefined);
    vi.spyOn(console, "log").mockImplementation(() => undefined);
    vi.spyOn(process.stdout, "write").mockImplementation((_, done) => (done?.(), true));
    // No example's request may leave this machine.
    vi.stubGlobal("fetch", vi.fn().mockRejectedValue(new Error("an unexpected request")));
    return () => {
      vi.restoreAllMocks();
      vi.unstubAllGlobals();
    };
  });

  test.each(programs)("$title does what it should", async ({ page, code, path }) => {
    const pipelines = await load(path);
    expect(pipelines.length, "pipelines to try").toBe(namesIn(code).length);
    for (const pipeline of pipelines) await check(page, pipeline);

    const promised = [...code.matchAll(/^console\.log\(.*\); \/\/ (.*)$/gm)].map(([, s]) => s);
    const printed = console.log.mock.calls.map((args) => format(...args).replaceAll("'", '"'));
    expect(printed).toEqual(promised);
  });

  test("every trial belongs to an example", () => {
    const names = programs.flatMap(({ page, code }) => namesIn(code).map((n) => `${page}: ${n}`));
    expect(Object.keys(TRIALS).filter((name) => !names.includes(name))).toEqual([]);
  });

  test("the README's example fails its trial once it is broken", async () => {
    const { page, code } = programs.find(({ page }) => page === "README.md");
    const tryAs = async (name, text) => {
      writeFileSync(join(folder, name), text);
      const [pipeline] = await load(join(folder, name));
      await check(page, pipeline);
    };
    await tryAs("whole.ts", code);
    const badTime = tryAs("bad-time.ts", code.replace("f.date", "f.origin"));
    await expect(badTime).rejects.toThrow("dead letters");
    const badMean = tryAs("bad-mean.ts", code.replace("f.delay", "f.date.length"));
    await expect(badMean).rejects.toThrow("rows by sink");
  });
});

test.each(pages)("the links in $page lead somewhere", ({ page, text }) => {
  const anchorsOf = (markdown) =>
    [...markdown.matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const prose = text.replace(/^```[^]*?^```$/gm, "").replace(/`[^`\n]*`/g, "code");
  const broken = [...prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].filter(
    ([, file, anchor]) => {
      const path = file ? join(root, dirname(page), file) : join(root, page);
      return (
        !existsSync(path) || (anchor && !anchorsOf(readFileSync(path, "utf8")).includes(anchor))
      );
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});
