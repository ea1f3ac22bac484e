import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";

const WATCHED = /\.[cm]?[jt]s$|^(?:package|host|local\.settings|tsconfig.*)\.json$/;
/** TypeScript sources are the only files that a build is sure not to write. */
const TYPESCRIPT = /(?<!\.d)\.[cm]?ts$/;
const MAX_FOLDERS = 2000;

/**
 * Notices changed source files by polling. That also works on mounted folders, and a recursive
 * `fs.watch` would take in all of node_modules.
 */
export class SourceWatch {
  #seen = new Map<string, string>();

  constructor(
    private readonly root: string,
    private readonly ignoredFolders: readonly string[],
  ) {}

  /** A file that has changed, appeared or gone since the last call, if one has. */
  async nextChange(): Promise<string | undefined> {
    const before = this.#seen;
    const now = (this.#seen = await this.#scan());
    return [...now.keys(), ...before.keys()].find((file) => now.get(file) !== before.get(file));
  }

  /** Accepts changes to all but TypeScript sources, or each build's output would start another. */
  async passOverBuildOutput(): Promise<void> {
    const sources = [...this.#seen].filter(([file]) => TYPESCRIPT.test(file));
    const others = [...(await this.#scan())].filter(([file]) => !TYPESCRIPT.test(file));
    this.#seen = new Map([...sources, ...others]);
  }

  async #scan(): Promise<Map<string, string>> {
    const found = new Map<string, string>();
    const folders = [""];
    for (const folder of folders) {
      const entries = await readdir(join(this.root, folder), { withFileTypes: true }).catch(
        () => [],
      );
      for (const entry of entries) {
        const path = join(folder, entry.name);
        const isIgnored = entry.name === "node_modules" || this.ignoredFolders.includes(path);
        if (isIgnored || entry.name.startsWith(".")) continue;
        if (entry.isDirectory()) {
          if (folders.length < MAX_FOLDERS) folders.push(path);
        } else if (WATCHED.test(entry.name)) {
          const info = await stat(join(this.root, path)).catch(() => undefined);
          if (info) found.set(path, `${info.mtimeMs} ${info.size}`);
        }
      }
    }
    return found;
  }
}
