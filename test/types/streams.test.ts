import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import ts from "typescript";
import { expect, test } from "vitest";

test("types flow from the source to the sinks, and mistakes do not compile", () => {
  const files = readdirSync(import.meta.dirname)
    .filter((name) => !name.endsWith(".test.ts"))
    .map((name) => resolve(import.meta.dirname, name));
  const program = ts.createProgram(files, {
    strict: true,
    skipLibCheck: true,
    types: ["node"],
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    paths: { onceflow: [resolve(import.meta.dirname, "../../src/index.ts")] },
  });
  const problems = files
    .map((file) => program.getSourceFile(file))
    .flatMap((source) => [
      program.getSyntacticDiagnostics(source),
      program.getSemanticDiagnostics(source),
    ]);
  expect(ts.formatDiagnostics(problems.flat(), ts.createCompilerHost({}))).toBe("");
});
