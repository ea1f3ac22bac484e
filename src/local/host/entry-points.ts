import { readdir } from "node:fs/promises";
import { join } from "node:path";

/** The files that a glob names, in order of path. It knows `*`, `**`, `?` and `{a,b}`. */
export async function findEntryPoints(directory: string, glob: string): Promise<string[]> {
  const found = await Promise.all(
    expandBraces(glob).map((pattern) => {
      const segments = pattern.split("/").filter((segment) => segment !== "" && segment !== ".");
      return match(directory, segments);
    }),
  );
  return [...new Set(found.flat())].sort();
}

function expandBraces(glob: string): string[] {
  const [, before, choices, after] = /^(.*?)\{([^{}]*)\}(.*)$/.exec(glob) ?? [];
  return choices?.split(",").flatMap((choice) => expandBraces(before + choice + after)) ?? [glob];
}

async function match(directory: string, [segment, ...rest]: string[]): Promise<string[]> {
  if (segment === undefined) return [];
  const isDeep = segment === "**";
  const found = isDeep ? await match(directory, rest.length > 0 ? rest : ["*"]) : [];
  const source = segment.replace(/[.+^$()|[\]\\]/g, "\\$&").replace(/\*+/g, ".*");
  const name = new RegExp(
    `^${segment.startsWith(".") ? "" : "(?!\\.)"}${source.replaceAll("?", ".")}$`,
  );
  for (const entry of await readdir(directory, { withFileTypes: true }).catch(() => [])) {
    if (!name.test(entry.name)) continue;
    const path = join(directory, entry.name);
    if (isDeep) {
      if (entry.isDirectory()) found.push(...(await match(path, [segment, ...rest])));
    } else if (rest.length > 0) found.push(...(await match(path, rest)));
    else if (!entry.isDirectory()) found.push(path);
  }
  return found;
}
