import { join } from "node:path";
import ts from "typescript";
import manifest from "../../package.json" with { type: "json" };
import { ROOT } from "../support/apps.js";

/**
 * The options objects that the built package declares, with the names in each. One is called after
 * its function, as "tableSink" or "Stream.keyBy", one within it as "pipeline.shuffle", and
 * one that is not the last argument as "sqlSink(table)".
 */
export function declaredOptions(): Map<string, string[]> {
  const entries = Object.values(manifest.exports).flatMap(({ types }) =>
    types ? [join(ROOT, types)] : [],
  );
  const settings = { module: ts.ModuleKind.NodeNext, types: [], lib: ["lib.es5.d.ts"] };
  const program = ts.createProgram(entries, { ...settings, strict: true });
  const checker = program.getTypeChecker();
  const found = new Map<string, string[]>();
  const visited = new Set();

  const isOurs = (symbol) =>
    symbol?.declarations?.some((node) =>
      node.getSourceFile().fileName.startsWith(join(ROOT, "dist")),
    );
  const typeOf = (symbol) => checker.getNonNullableType(checker.getTypeOfSymbol(symbol));
  const fieldsOf = (type) => type.getProperties().filter(isOurs);
  const alternativesOf = (type) =>
    (type.isUnion() ? type.types : [checker.getBaseConstraintOfType(type) ?? type]).map((one) =>
      checker.isArrayType(one) ? checker.getTypeArguments(one)[0] : one,
    );

  /** An object that has an optional field, or is given as `options`. What we made has a definition. */
  function visitArgument(path, type, isNamedOptions = false) {
    for (const one of alternativesOf(type)) {
      const fields = fieldsOf(one);
      const isOptions = isNamedOptions || fields.some((f) => f.flags & ts.SymbolFlags.Optional);
      if (!isOptions || fields.length === 0 || one.getProperty("definition")) continue;
      found.set(path, [...new Set([...(found.get(path) ?? []), ...fields.map((f) => f.name)])]);
      for (const field of fields) visitArgument(`${path}.${field.name}`, typeOf(field));
    }
  }

  function visitFunction(path, type) {
    for (const signature of type.getCallSignatures()) {
      for (const parameter of signature.parameters) {
        const isLast = parameter === signature.parameters.at(-1);
        const at = isLast ? path : `${path}(${parameter.name})`;
        visitArgument(at, typeOf(parameter), parameter.name === "options");
      }
      visitMethods(signature.getReturnType().getSymbol());
    }
  }

  function visitMethods(symbol) {
    const hasMethods = symbol?.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.Class);
    if (!hasMethods || !isOurs(symbol) || visited.has(symbol)) return;
    visited.add(symbol);
    for (const member of checker.getDeclaredTypeOfSymbol(symbol).getProperties()) {
      if (!isOurs(member) || !(member.flags & ts.SymbolFlags.Method)) continue;
      const owner = member.declarations[0].parent.name?.text ?? symbol.name;
      visitFunction(`${owner}.${member.name}`, typeOf(member));
    }
  }

  for (const file of entries) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(file));
    for (const alias of checker.getExportsOfModule(module)) {
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      if (symbol.flags & ts.SymbolFlags.Value) visitFunction(alias.name, typeOf(symbol));
      visitMethods(symbol);
    }
  }
  return found;
}
