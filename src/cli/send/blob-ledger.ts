import { createHash } from "node:crypto";
import { OnceflowError } from "../../errors.js";
import type { BlobInfo, BlobStore } from "../../ports/blob-store.js";
import type { Random } from "../../ports/services.js";
import type { Series } from "./sender.js";

/** No pipeline's name starts with "_", so this is no pipeline's folder. */
export const LEDGER_PREFIX = "_send/";

const FORMAT = 1;

/** The blob that was begun last. It is stored before any of that blob's events leave. */
interface Claim {
  readonly format: number;
  readonly seriesId: string;
  readonly number: number;
  readonly name: string;
  /** Covers all that decides which event gets which stamp and partition. */
  readonly fingerprint: string;
  /** Tells our own write from another sender's. */
  readonly token: string;
}

/** Remembers, in storage, which blobs have gone to a hub and which one is on its way. */
export class BlobLedger {
  /** By the digest of a blob's name, the digest of the ETag that was sent. */
  readonly #sent = new Map<string, string | undefined>();
  readonly #token: string;
  #last: { readonly claim: Claim; readonly etag: string } | undefined;

  constructor(
    private readonly store: BlobStore,
    private readonly folder: string,
    private readonly random: Random,
  ) {
    this.#token = random.token();
  }

  /** The claim is read first: if another sender then moves on, our next claim fails. */
  async load(): Promise<void> {
    this.#last = await this.#readClaim();
    for await (const { name, metadata } of this.store.list(`${this.folder}sent/`)) {
      this.#sent.set(name.slice(name.lastIndexOf("/") + 1), metadata.version);
    }
  }

  /** It must be finished first. After a later number, readers would drop the rest of it. */
  get lastClaimed(): string | undefined {
    return this.#last?.claim.name;
  }

  statusOf({ name, etag }: BlobInfo): "new" | "sent" | "changed" {
    if (!this.#sent.has(digest(name))) return "new";
    return this.#sent.get(digest(name)) === digest(etag) ? "sent" : "changed";
  }

  /** A blob that was cut short keeps its number if it will give the very same events again. */
  async claim(name: string, how: unknown): Promise<Series> {
    const fingerprint = digest(JSON.stringify([name, how]));
    const last = this.#last;
    if (last?.claim.fingerprint !== fingerprint) {
      const claim: Claim = {
        format: FORMAT,
        seriesId: last?.claim.seriesId ?? this.random.token(),
        number: (last?.claim.number ?? -1) + 1,
        ...{ name, fingerprint, token: this.#token },
      };
      const [path, bytes] = [`${this.folder}claim`, Buffer.from(JSON.stringify(claim))];
      const outcome = await (last
        ? this.store.replace(path, bytes, last.etag)
        : this.store.create(path, bytes));
      // A conflict may be our own write, repeated after its response was lost.
      const now = outcome.kind === "written" ? { claim, ...outcome } : await this.#readClaim();
      if (now?.claim.token !== this.#token) throw anotherSender();
      this.#last = now;
      return this.claim(name, how);
    }
    return { id: last.claim.seriesId, number: last.claim.number, nextIndex: 0 };
  }

  async markSent(name: string, etag: string): Promise<void> {
    const metadata = { version: digest(etag) };
    await this.store.create(`${this.folder}sent/${digest(name)}`, Buffer.from(name), { metadata });
    this.#sent.set(digest(name), metadata.version);
  }

  async #readClaim(): Promise<{ claim: Claim; etag: string } | undefined> {
    const path = `${this.folder}claim`;
    const stored = await this.store.read(path);
    return stored && { claim: parseClaim(stored.bytes, path), etag: stored.etag };
  }
}

export function digest(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 32);
}

function parseClaim(bytes: Uint8Array, path: string): Claim {
  let claim: Partial<Claim> | undefined;
  try {
    claim = JSON.parse(Buffer.from(bytes).toString()) as Partial<Claim>;
  } catch {
    // It is reported below.
  }
  if (Number(claim?.format) > FORMAT) {
    throw new OnceflowError("FORMAT_TOO_NEW", `${path} is from a later onceflow. Upgrade.`);
  }
  const texts = [claim?.seriesId, claim?.name, claim?.fingerprint];
  if (Number.isSafeInteger(claim?.number) && texts.every((text) => typeof text === "string")) {
    return claim as Claim;
  }
  throw new OnceflowError(
    "LOG_DAMAGED",
    `${path} is damaged. Delete it; one blob may then be sent twice.`,
  );
}

function anotherSender(): OnceflowError {
  return new OnceflowError(
    "INVALID_INPUT",
    "another `onceflow send` is sending these blobs to this hub, so this one stops. Run only one.",
  );
}
