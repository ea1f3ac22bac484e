import { existsSync, lstatSync } from "node:fs";
import { join, posix } from "node:path";
import { OnceflowError } from "../../../errors.js";
import { type PackageJson, readPackageJson } from "../files.js";

/**
 * The installed packages that the app needs in production, as paths from its folder. Taking these,
 * and not installing afresh, needs no network and ships the very files that were tested.
 */
export function productionPackages(root: string): string[] {
  const found = new Set(["."]);
  for (const from of found) {
    for (const [name, isOptional] of dependenciesOf(readPackageJson(join(root, from)))) {
      const path = locate(root, from, name);
      if (path === undefined && isOptional) continue;
      if (path === undefined || lstatSync(join(root, path)).isSymbolicLink()) {
        // A linked folder is someone's working copy, with whatever secrets lie in it.
        const problem = path
          ? "is a link to another folder"
          : "is not installed in the app's folder";
        throw new OnceflowError(
          "MISSING_DEPENDENCY",
          `the package ${name} ${problem}. Run \`npm install --install-links\` in ${root}.`,
        );
      }
      found.add(path);
    }
  }
  return [...found].slice(1).sort();
}

/** An optional peer is the app's choice, so it counts only if the app itself depends on it. */
function dependenciesOf(manifest: PackageJson): Map<string, boolean> {
  const peers = Object.keys(manifest.peerDependencies ?? {}).filter(
    (name) => !manifest.peerDependenciesMeta?.[name]?.optional,
  );
  return new Map([
    ...[...peers, ...Object.keys(manifest.dependencies ?? {})].map((n) => [n, false] as const),
    ...Object.keys(manifest.optionalDependencies ?? {}).map((n) => [n, true] as const),
  ]);
}

/** As Node looks for it, but never above the app's folder. */
function locate(root: string, from: string, name: string): string | undefined {
  const path = posix.join(from, "node_modules", name);
  if (existsSync(join(root, path, "package.json"))) return path;
  return from === "." ? undefined : locate(root, posix.dirname(from), name);
}
