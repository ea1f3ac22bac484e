// What users can depend on. After a change that you mean, run `npm run api:update`.
import { join } from "node:path";
import ts from "typescript";
import { expect, test } from "vitest";
import { mapConcurrently } from "../../src/async/concurrency.js";
import manifest from "../../package.json" with { type: "json" };
import { command } from "../cli/project/harness.js";
import { ROOT } from "../support/apps.js";

/** Each entry point's exports, then every declaration of ours that they lead to. */
function describeLibrary() {
  const entries = Object.entries(manifest.exports)
    .filter(([, target]) => target.types)
    .map(([path, { types }]) => [path.replace(".", "onceflow"), join(ROOT, types)]);
  const options = { module: ts.ModuleKind.NodeNext, types: [], noLib: true };
  const program = ts.createProgram(
    entries.map(([, file]) => file),
    options,
  );
  const checker = program.getTypeChecker();
  const resolved = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  const declarations = new Map();
  const reach = (symbol) => {
    for (const node of symbol.declarations ?? []) {
      const statement = ts.isVariableDeclaration(node) ? node.parent.parent : node;
      const isOurs = node.getSourceFile().fileName.startsWith(join(ROOT, "dist"));
      const isTopLevel = statement.parent && ts.isSourceFile(statement.parent);
      if (!isOurs || !isTopLevel || declarations.has(statement)) continue;
      declarations.set(statement, symbol.name);
      visit(statement);
    }
  };
  const visit = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (symbol) reach(resolved(symbol));
    ts.forEachChild(node, visit);
  };

  const lists = entries.map(([name, file]) => {
    const exported = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(file)),
    );
    const names = exported.map((symbol) => {
      reach(resolved(symbol));
      return resolved(symbol).flags & ts.SymbolFlags.Value ? symbol.name : `type ${symbol.name}`;
    });
    return [`# ${name}`, ...names.sort()].join("\n");
  });
  const printer = ts.createPrinter({ removeComments: true });
  const signatures = [...declarations]
    .sort(([, a], [, b]) => Number(a > b) - Number(a < b))
    .map(([node]) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
    .map((text) =>
      text.replace(/^(export )?(declare )?/, "").replace(/import\("\.[^"]*"\)\./g, ""),
    );
  return `${[...lists, "# Signatures", ...signatures].join("\n\n")}\n`;
}

/** The usage and flags of a command and its subcommands, less the prose. */
async function describeCommand(path) {
  const { stdout } = await command([...path, "--help"]);
  const items = (heading) => {
    const [, section = ""] =
      new RegExp(`^${heading}:\\n(.*?)(?:\\n\\n|$(?![^]))`, "ms").exec(stdout) ?? [];
    return section
      .split(/^ {2}(?=\S)/m)
      .slice(1)
      .map((item) => item.trim().split(/\s{2,}/));
  };
  const flags = items("Options")
    .filter(([term]) => !term.includes("--help"))
    .map(([term, ...prose]) => {
      const [facts = ""] = / \((choices|default): .*\)$/.exec(prose.join(" ")) ?? [];
      return `  ${term}${facts}\n`;
    });
  const names = items("Commands")
    .map(([term]) => term.split(/[ |]/)[0])
    .filter((name) => name !== "help");
  const below = await mapConcurrently(names.sort(), 2, (name) => describeCommand([...path, name]));
  return [`${/^Usage: (.*)/.exec(stdout)[1]}\n${flags.join("")}`, ...below].join("\n");
}

test("the library's names and signatures are as recorded", async () => {
  await expect(describeLibrary()).toMatchFileSnapshot("library.snapshot.txt");
});

test("the command's arguments and flags are as recorded", async () => {
  await expect(await describeCommand([])).toMatchFileSnapshot("command.snapshot.txt");
});
