import { lstatSync, statSync } from "node:fs";
import { join, posix } from "node:path";
import { OnceflowError } from "../../../errors.js";
import { createFiles, type Files, listFiles, OWN_ROOT, readFiles } from "../files.js";
import { appNameOf, PARAMETERS_FILE, parametersText, templatesFor } from "../infra/parameters.js";
import { loadPlans } from "../load-app.js";
import { ownTarball } from "../own-tarball.js";

const TEMPLATE = join(OWN_ROOT, "templates/app");

/** Writes a new app, or nothing at all if any of its files is already there. */
export async function initApp(directory: string): Promise<void> {
  const files = await appFiles(directory);
  const taken = new Set([...files.keys()].flatMap((path) => obstacleTo(directory, path) ?? []));
  if (taken.size > 0) {
    const shown = [...taken].slice(0, 3).join(", ");
    const rest = taken.size > 3 ? ` and ${taken.size - 3} more` : "";
    throw new OnceflowError(
      "INVALID_INPUT",
      `the app would replace ${shown}${rest}, so nothing was written. Name a new folder.`,
    );
  }
  createFiles(directory, files);
}

async function appFiles(directory: string): Promise<Files> {
  // The app carries the copy that made it, so it installs wherever its folder goes.
  const tarball = ownTarball();
  const files: Files = new Map([[`vendor/${tarball.name}`, tarball.bytes]]);
  for (const [path, content] of readFiles(TEMPLATE, listFiles(TEMPLATE, "."))) {
    const text = content
      .toString()
      .replaceAll("APP-NAME", appNameOf(directory))
      .replaceAll("ONCEFLOW-TARBALL", tarball.name);
    // npm leaves a .gitignore out of a package, so the template's has no dot.
    files.set(path.replace(/^(git|func)ignore$/, ".$&"), text);
  }
  for (const [path, content] of templatesFor(directory)) files.set(`infra/${path}`, content);
  const plans = await loadPlans([join(TEMPLATE, "functions/shop-sales.ts")]);
  return files.set(`infra/${PARAMETERS_FILE}`, parametersText(plans));
}

/** The file itself if it exists, or a file where one of its folders must go. */
function obstacleTo(directory: string, path: string): string | undefined {
  const parents = [".", ...posix.dirname(path).split("/")].map((_, depth, names) =>
    join(directory, ...names.slice(0, depth + 1)),
  );
  const options = { throwIfNoEntry: false } as const;
  const parent = parents.find((folder) => statSync(folder, options)?.isDirectory() === false);
  return parent ?? (lstatSync(join(directory, path), options) && join(directory, path));
}
