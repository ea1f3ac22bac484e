import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, posix } from "node:path";

/** The folder of the copy of onceflow that is running. */
export const OWN_ROOT = dirname(createRequire(import.meta.url).resolve("onceflow/package.json"));

/** Contents by path. Paths are relative, with forward slashes. */
export type Files = Map<string, Uint8Array | string>;

export interface PackageJson {
  readonly name?: string;
  readonly version?: string;
  readonly files?: readonly string[];
  readonly dependencies?: Readonly<Record<string, string>>;
  readonly optionalDependencies?: Readonly<Record<string, string>>;
  readonly peerDependencies?: Readonly<Record<string, string>>;
  readonly peerDependenciesMeta?: Readonly<Record<string, { readonly optional?: boolean }>>;
}

export function readPackageJson(directory: string): PackageJson {
  const text = readFileSync(join(directory, "package.json"), "utf8");
  return JSON.parse(text.replace(/^\uFEFF/, "")) as PackageJson;
}

/** The files at or under `path`, in order, as paths from `root`. None if it does not exist. */
export function listFiles(
  root: string,
  path: string,
  isLeftOut: (path: string) => boolean = () => false,
): string[] {
  const stats = isLeftOut(path) ? undefined : statSync(join(root, path), { throwIfNoEntry: false });
  if (!stats?.isDirectory()) return stats?.isFile() ? [path] : [];
  return readdirSync(join(root, path))
    .sort()
    .flatMap((name) => listFiles(root, posix.join(path, name), isLeftOut));
}

export function readFiles(root: string, paths: readonly string[]): Map<string, Buffer> {
  return new Map(paths.map((path) => [path, readFileSync(join(root, path))]));
}

/** Never replaces a file. */
export function createFiles(root: string, files: Files): void {
  for (const [path, content] of files) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), content, { flag: "wx" });
  }
}
