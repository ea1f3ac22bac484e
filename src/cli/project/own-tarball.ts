import { gzipSync } from "node:zlib";
import { invariant } from "../../errors.js";
import { listFiles, OWN_ROOT, readFiles, readPackageJson } from "./files.js";

const BLOCK_BYTES = 512;
const MAX_NAME_BYTES = 100;
const MAX_PREFIX_BYTES = 155;
/** A fixed time keeps the archive's checksum the same from run to run. */
const MODIFIED_SECONDS = Date.UTC(2000, 0, 1) / 1000;

/**
 * The running copy as a package that npm can install. `npm pack` cannot make it: on an installed
 * copy, npm 10 runs the `prepare` script even when told not to.
 */
export function ownTarball(): { name: string; bytes: Buffer } {
  const manifest = readPackageJson(OWN_ROOT);
  const paths = ["LICENSE", "README.md", ...(manifest.files ?? [])];
  const files = readFiles(
    OWN_ROOT,
    paths.flatMap((path) => listFiles(OWN_ROOT, path)),
  );
  const installable = { ...manifest, scripts: undefined, devDependencies: undefined };
  files.set("package.json", Buffer.from(JSON.stringify(installable, undefined, 2)));
  const entries = [...files].flatMap(([path, content]) => [
    headerOf(`package/${path}`, content),
    content,
    Buffer.alloc((BLOCK_BYTES - (content.length % BLOCK_BYTES)) % BLOCK_BYTES),
  ]);
  return {
    name: `onceflow-${manifest.version}.tgz`,
    bytes: gzipSync(Buffer.concat([...entries, Buffer.alloc(2 * BLOCK_BYTES)])),
  };
}

/** A ustar header for a plain file. */
function headerOf(path: string, content: Buffer): Buffer {
  const slash = path.lastIndexOf("/");
  const [prefix, name] = [path.slice(0, slash), path.slice(slash + 1)];
  invariant(
    Buffer.byteLength(name) <= MAX_NAME_BYTES && Buffer.byteLength(prefix) <= MAX_PREFIX_BYTES,
    "the package's paths fit a tar header",
  );
  const header = Buffer.alloc(BLOCK_BYTES);
  const octal = (value: number, atByte: number, digits: number): void =>
    void header.write(`${value.toString(8).padStart(digits, "0")}\0`, atByte);
  header.write(name, 0);
  octal(content.toString("latin1", 0, 2) === "#!" ? 0o755 : 0o644, 100, 7);
  octal(0, 108, 7); // Owner.
  octal(0, 116, 7); // Group.
  octal(content.length, 124, 11);
  octal(MODIFIED_SECONDS, 136, 11);
  header.write(" ".repeat(8), 148); // The checksum counts its own field as spaces.
  header.write("0", 156);
  header.write("ustar\x0000", 257);
  header.write(prefix, 345);
  const checksum = header.reduce((sum, byte) => sum + byte, 0);
  octal(checksum, 148, 6);
  return header;
}
