import { fileURLToPath } from "node:url";
import ts from "typescript";
import { expect, test } from "vitest";

test("event and result types flow through every aggregate", () => {
  const file = fileURLToPath(new URL("inference.ts", import.meta.url));
  const program = ts.createProgram([file], {
    strict: true,
    skipLibCheck: true,
    types: ["node"],
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
  });
  const problems = program.getSemanticDiagnostics(program.getSourceFile(file));
  expect(
    problems.map((problem) => ts.flattenDiagnosticMessageText(problem.messageText, "\n")),
  ).toEqual([]);
});
