import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { testPipeline } from "onceflow/testing";
import ts from "typescript";
import { afterAll, describe, expect, test, vi } from "vitest";
import { isPipeline, planOf } from "../../src/pipeline/plan.js";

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
    return { title: `${page}: ${name}`, path, isTest: code.includes('from "vitest"') };
  }),
);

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

test.each(examples.filter(({ isTest }) => !isTest))("$title runs", async ({ path }) => {
  // Examples share names, and an app takes each name once. Outside a host, the library warns.
  vi.resetModules();
  vi.spyOn(console, "warn").mockImplementation(() => undefined);
  const exports = Object.values(await import(path));
  for (const pipeline of exports.filter(isPipeline)) {
    const run = testPipeline(pipeline);
    const { hub } = planOf(pipeline).stages[0];
    await run.advance("10s");
    await run.finish();
    expect(run.deadLetters(), `reading ${hub}`).toEqual([]);
  }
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
