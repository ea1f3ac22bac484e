import { Turns } from "../../async/turns.js";
import {
  type Claim,
  CLAIM_LASTS_MS,
  type FoundClaim,
  readClaim,
  writeClaim,
} from "../../log/claim.js";
import type { ShardContext } from "../context.js";

const RENEW_EVERY_MS = CLAIM_LASTS_MS / 3;
/** Past its sink's limit and this, a batch is stuck in some way, and should be taken over. */
const RENEW_SLACK_MS = 5 * 60_000;

export type Notice = Pick<Claim, "batchId" | "doing" | "suspicion">;

/** Writes one writer's claims on a shard, one after another, and renews the one that it holds. */
export class ClaimHolder {
  readonly #turns = new Turns();
  #token: string | undefined;
  /** Set while the blob may be ours. After a write whose outcome is unknown, the ETag is too. */
  #held: { readonly etag: string | undefined } | undefined;
  #cancelTimer: (() => void) | undefined;

  constructor(private readonly context: ShardContext) {}

  /** Whether the blob may say that this writer is at work. */
  get isHolding(): boolean {
    return this.#turns.isBusy || this.#held !== undefined;
  }

  isOurs(claim: Claim | undefined): boolean {
    return claim !== undefined && claim.holder === this.#token;
  }

  read(): Promise<FoundClaim> {
    return this.#turns.take(() => readClaim(this.context.store, this.context.paths));
  }

  /** Replaces the claim that was found. False if another writer has done so first. */
  take({ etag }: FoundClaim, notice: Notice): Promise<boolean> {
    return this.#turns.take(() => this.#write(notice, etag));
  }

  /** Changes the claim, if it is still ours. A failure leaves it to run out. */
  async update(notice: Notice): Promise<void> {
    const write = async (): Promise<void> => {
      if (this.#held === undefined) return;
      const etag = this.#held.etag ?? (await this.#etagIfOurs());
      if (etag === undefined) this.forget();
      else await this.#write(notice, etag);
    };
    await this.#turns.take(write).catch(() => undefined);
  }

  /** Calls `renew` after `firstMs`, and from then on often enough to keep a claim live. */
  keepRenewing(renew: () => Promise<unknown>, firstMs = RENEW_EVERY_MS): void {
    const { services, plan } = this.context;
    const untilMs = services.clock.now() + plan.settings.sinkTimeoutMs + RENEW_SLACK_MS;
    const after = (ms: number): void => {
      this.#cancelTimer = services.clock.timeout(ms, () => {
        if (services.clock.now() > untilMs) return;
        after(RENEW_EVERY_MS);
        if (!this.#turns.isBusy) renew().catch(() => undefined);
      });
    };
    this.stopRenewing();
    after(firstMs);
  }

  stopRenewing(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  /** For a claim that the log has ended. */
  forget(): void {
    this.#held = undefined;
  }

  async #etagIfOurs(): Promise<string | undefined> {
    const { claim, etag } = await readClaim(this.context.store, this.context.paths);
    return this.isOurs(claim) ? etag : undefined;
  }

  async #write(notice: Notice, replaces: string | undefined): Promise<boolean> {
    const { store, paths, services } = this.context;
    this.#token ??= services.random.token();
    const claim = { holder: this.#token, renewedAtMs: services.clock.now(), ...notice };
    this.#held = { etag: undefined };
    const etag = await writeClaim(store, paths, claim, replaces);
    const isGivenUp = notice.doing === "nothing" || notice.doing === "owing";
    this.#held = etag === undefined || isGivenUp ? undefined : { etag };
    return etag !== undefined;
  }
}
