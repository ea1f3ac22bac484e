import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, isAbsolute, join, posix, relative, resolve, sep } from "node:path";
import { type Zippable, zipSync } from "fflate";
import { hasCode } from "../../../errors.js";
import { type AppConfig, readAppConfig } from "../../../local/host/app-config.js";
import { invalidUse } from "../../input-files.js";
import { createFiles, listFiles, readFiles } from "../files.js";
import { builtEntryPoints, loadApp } from "../load-app.js";
import { productionPackages } from "./production-packages.js";

/** Only a compiler or a debugger reads these. */
const NOT_RUN = /\.(?:d\.[cm]?ts|(?:[cm]?[jt]s)\.map|tsbuildinfo)$/;
/** Secrets, and folders that belong to tools. */
const PRIVATE = /(?:^|\/)(?:local\.settings[^/]*\.json|\.env[^/]*|\.(?:npmrc|git|azure|onceflow))$/;
const NESTED_PACKAGES = /(?:^|\/)node_modules$/;
/** The zip format's limit, short of its 64-bit extension. */
const MAX_FILES = 65_535;
/** A zip holds local times. A fixed one gives the same bytes for the same files. */
const MODIFIED_AT = new Date(2000, 0, 1);
const UNIX = 3;

export interface PackageOptions {
  readonly directory: string;
  readonly out: string;
  readonly include: readonly string[];
  readonly exclude: readonly string[];
}

export interface PackageSummary {
  readonly functions: number;
  readonly packages: number;
  readonly bytes: number;
  /** Compiled add-ons, which run only on the kind of machine that they were installed for. */
  readonly addOns: readonly string[];
}

/** Zips a built app with its production dependencies, once it has loaded with those alone. */
export async function packageApp(options: PackageOptions): Promise<PackageSummary> {
  const { directory, out } = options;
  const config = await readAppConfig(directory, process.env);
  const packages = productionPackages(directory);
  const paths = [
    ...(await appPaths(options, config)),
    ...packages.flatMap((folder) =>
      listFiles(directory, folder, (path) => NESTED_PACKAGES.test(path) || NOT_RUN.test(path)),
    ),
  ];
  const files = readFiles(directory, paths);
  if (files.size > MAX_FILES) {
    throw invalidUse(
      `the app has ${files.size} files, and a zip holds ${MAX_FILES}. Bundle it first.`,
    );
  }
  const functions = await loadCopy(files, config);

  const entries: Zippable = {};
  for (const [path, content] of files) {
    const mode = statSync(join(directory, path)).mode & 0o100 ? 0o100755 : 0o100644;
    entries[path] = [content, { os: UNIX, attrs: mode * 0x10000, mtime: MODIFIED_AT }];
  }
  const zip = zipSync(entries);
  mkdirSync(dirname(out), { recursive: true });
  // A run that is cut short must not leave half a zip to be deployed.
  await writeFile(`${out}.partial`, zip);
  renameSync(`${out}.partial`, out);
  const addOns = paths.filter((path) => path.endsWith(".node"));
  return { functions, packages: packages.length, bytes: zip.length, addOns };
}

/** Only what is asked for goes in, so a stray file of secrets cannot. */
async function appPaths(options: PackageOptions, { entryGlob }: AppConfig): Promise<string[]> {
  const { directory } = options;
  const within = (path: string): string => {
    const found = relative(directory, resolve(directory, path)).replaceAll(sep, "/");
    if (/^\.\.(\/|$)/.test(found) || isAbsolute(found)) {
      throw invalidUse(`${path} is outside the app. Give a path inside ${directory}.`);
    }
    return posix.normalize(found);
  };
  const included = options.include.map(within);
  const absent = included.find((path) => !existsSync(join(directory, path)));
  if (absent) throw invalidUse(`there is no ${absent} in ${directory} to include. Check the path.`);
  const excluded = [
    ...options.exclude.map(within),
    relative(directory, options.out).replaceAll(sep, "/"),
  ];
  const built = (await builtEntryPoints(directory, entryGlob)).map((file) =>
    within(file).replace(/\/.*/, ""),
  );
  const isLeftOut = (path: string): boolean =>
    excluded.includes(path) || [NOT_RUN, PRIVATE, NESTED_PACKAGES].some((rule) => rule.test(path));
  return [...new Set(["host.json", "package.json", ...built, ...included])].flatMap((path) =>
    listFiles(directory, path, isLeftOut),
  );
}

/** In Azure, an import that is missing shows only as an app with no functions. */
async function loadCopy(files: Map<string, Buffer>, { settings }: AppConfig): Promise<number> {
  const copy = mkdtempSync(join(tmpdir(), "onceflow-package-"));
  const before = process.cwd();
  try {
    createFiles(copy, files);
    process.chdir(copy);
    return (await loadApp(copy, settings)).functionNames.length;
  } catch (error) {
    if (!hasCode(error, "INVALID_INPUT") || error.cause === undefined) throw error;
    const problem = error.message.replace(`${error.code}: `, "").replaceAll(copy + sep, "");
    throw invalidUse(
      `with only the files of the zip, ${problem}. Move a package that it needs from ` +
        '"devDependencies" to "dependencies", or add a file with --include.',
    );
  } finally {
    process.chdir(before);
    rmSync(copy, { recursive: true, force: true });
  }
}
