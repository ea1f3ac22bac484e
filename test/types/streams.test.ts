import { resolve } from "node:path";
import ts from "typescript";
import { expect, test } from "vitest";

test("types flow from the source to the sinks, and mistakes do not compile", () => {
  const file = resolve(import.meta.dirname, "streams.ts");
  const program = ts.createProgram([file], {
    strict: true,
    skipLibCheck: true,
    types: ["node"],
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    paths: { onceflow: [resolve(import.meta.dirname, "../../src/index.ts")] },
  });
  const source = program.getSourceFile(file);
  const problems = [
    program.getSyntacticDiagnostics(source),
    program.getSemanticDiagnostics(source),
  ];
  expect(ts.formatDiagnostics(problems.flat(), ts.createCompilerHost({}))).toBe("");
});
