import { decodeValue } from "../../../values/storable.js";
import type { StepState } from "../../runtime/step-state.js";
import { pagesBucketOf, positionsBucketOf } from "../cells.js";
import { type Header, isObject, type Page, type ReadPage } from "./links.js";

/**
 * The pages that were replaced between one moment and the next. It points only forwards, so it is
 * garbage unless a handler has kept a part of the state that it was given then.
 */
class Moment {
  replaced: Map<string, Page | undefined> | undefined;
  next: Moment | undefined;
}

/** One key's pages during a batch. A page is never changed, only replaced. */
export class KeyPages {
  readonly #state: StepState;
  readonly #bucket: string;
  readonly #positionsBucket: string;
  readonly #pages = new Map<string, Page | undefined>();
  readonly #changed = new Set<string>();
  readonly #positions = new Map<string, number | undefined>();
  readonly #committed: { keys: string[]; texts: string[] };
  #committedByKey: Map<string, string | undefined> | undefined;
  #now = new Moment();

  constructor(state: StepState, keyId: string) {
    this.#state = state;
    this.#bucket = pagesBucketOf(keyId);
    this.#positionsBucket = positionsBucketOf(keyId);
    this.#committed = state.committedCopy(this.#bucket);
  }

  readonly read: ReadPage = (pageKey) => {
    let page = this.#pages.get(pageKey);
    if (page === undefined && !this.#changed.has(pageKey)) {
      this.#pages.set(pageKey, (page = this.#state.peek<Page>(this.#bucket, pageKey)));
    }
    return page;
  };

  write(pageKey: string, page: Page | undefined): void {
    const replaced = (this.#now.replaced ??= new Map<string, Page | undefined>());
    if (!replaced.has(pageKey)) replaced.set(pageKey, this.read(pageKey));
    this.#pages.set(pageKey, page);
    this.#changed.add(pageKey);
  }

  /** Reads the pages as they are now, however much later it is called. */
  asOfNow(): ReadPage {
    if (this.#now.replaced) this.#now = this.#now.next = new Moment();
    const then = this.#now;
    return (pageKey) => {
      for (let moment: Moment | undefined = then; moment; moment = moment.next) {
        if (moment.replaced?.has(pageKey)) return moment.replaced.get(pageKey);
      }
      return this.#pages.get(pageKey) ?? this.#readCommitted(pageKey);
    };
  }

  /** Which slot of a Map, Set or object has this key. */
  positionOf(header: Header, key: unknown): number | undefined {
    const cellKey = cellKeyOf(header, key);
    if (cellKey === undefined) return undefined;
    if (this.#positions.has(cellKey)) return this.#positions.get(cellKey);
    return this.#state.peek<number>(this.#positionsBucket, cellKey);
  }

  setPosition(header: Header, key: unknown, position: number | undefined): void {
    const cellKey = cellKeyOf(header, key);
    if (cellKey !== undefined) this.#positions.set(cellKey, position);
  }

  store(isInUse: boolean): void {
    const state = this.#state;
    if (!isInUse) {
      state.dropBucket(this.#bucket);
      return state.dropBucket(this.#positionsBucket);
    }
    for (const key of this.#changed) state.cell(this.#bucket, key).set(this.#pages.get(key));
    for (const [key, at] of this.#positions) state.cell(this.#positionsBucket, key).set(at);
  }

  #readCommitted(pageKey: string): Page | undefined {
    const { keys, texts } = this.#committed;
    this.#committedByKey ??= new Map(keys.map((key, index) => [key, texts[index]]));
    const text = this.#committedByKey.get(pageKey);
    const page = text === undefined ? undefined : (decodeValue(text) as Page);
    this.#pages.set(pageKey, page);
    return page;
  }
}

/** Undefined for a key that is compared by identity, which no copy keeps. */
function cellKeyOf({ id }: Header, key: unknown): string | undefined {
  if (typeof key === "string") return `${id}:${key}`;
  if (isObject(key) || typeof key === "function" || typeof key === "symbol") return undefined;
  return `${id}${typeof key === "bigint" ? "n" : "="}${String(key)}`;
}
