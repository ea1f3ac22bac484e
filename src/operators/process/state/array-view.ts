import type { Header } from "./links.js";
import { FillingTraps, INSPECT, type Lender, showing, View } from "./view.js";

/** Reading and writing by index, and adding and removing at either end, touch only those slots. */
export class ArrayView extends View {
  readonly #target: unknown[] = showing([], () => this.whole());
  readonly proxy: unknown[];

  constructor(header: Header, lender: Lender) {
    super(header, lender);
    this.proxy = new Proxy<unknown[]>(this.#target, new ArrayTraps(this));
  }

  get size(): number {
    return this.end - this.start;
  }

  get isPaged(): boolean {
    return !this.isBetterWhole;
  }

  whole(): unknown[] {
    const target = this.#target;
    if (this.isWhole) return target;
    for (let at = this.start; at < this.end; at++) target.push(this.slot(at));
    Reflect.deleteProperty(target, INSPECT);
    this.isWhole = true;
    return target;
  }

  item(index: number): unknown {
    return index < this.size ? this.slot(this.start + index) : undefined;
  }

  /** The index is at most the length. */
  setItem(index: number, item: unknown): void {
    if (index === this.size) this.end++;
    this.slots.set(this.start + index, item);
  }

  shorten(length: number): void {
    while (this.size > length) this.slots.delete(--this.end);
  }

  shift(): unknown {
    const item = this.item(0);
    if (this.size > 0) this.slots.delete(this.start++);
    return item;
  }

  unshift(item: unknown): void {
    this.slots.set(--this.start, item);
  }
}

type ShortCut = (view: ArrayView, args: unknown[]) => unknown;

/** The built-in methods would move every item or leave a hole. */
const SHORT_CUTS: Record<string, ShortCut> = {
  shift: (view) => view.shift(),
  unshift(view, items) {
    for (const item of items.reverse()) view.unshift(item);
    return view.size;
  },
  pop(view) {
    if (view.size === 0) return undefined;
    const item = view.item(view.size - 1);
    view.shorten(view.size - 1);
    return item;
  },
  splice(view, args) {
    const [from, count] = args;
    if (args.length !== 2 || from !== 0 || !Number.isInteger(count)) {
      return Reflect.apply(Array.prototype.splice, view.proxy, args) as unknown;
    }
    return Array.from({ length: Math.min(count as number, view.size) }, () => view.shift());
  },
};

class ArrayTraps extends FillingTraps {
  constructor(private readonly view: ArrayView) {
    super(() => view.whole());
  }

  override get(target: object, name: string | symbol, receiver: unknown): unknown {
    const { view } = this;
    if (!view.isPaged) return super.get(target, name, receiver);
    if (name === "length") return view.size;
    const index = indexOf(name);
    if (index !== undefined) return view.item(index);
    const builtIn: unknown = Reflect.get(Array.prototype, name, receiver);
    if (!Object.hasOwn(SHORT_CUTS, name)) return builtIn;
    return function (this: unknown, ...args: unknown[]): unknown {
      if (this === view.proxy && view.isPaged) return SHORT_CUTS[name as string]?.(view, args);
      return Reflect.apply(builtIn as () => unknown, this, args);
    };
  }

  override set(target: object, name: string | symbol, value: unknown, receiver: unknown): boolean {
    const { view } = this;
    if (view.isPaged && receiver === view.proxy) {
      const isLength = name === "length" && typeof value === "number";
      const index = indexOf(isLength ? String(value) : name);
      if (index !== undefined && index <= view.size) {
        if (isLength) view.shorten(index);
        else view.setItem(index, value);
        return true;
      }
    }
    return super.set(target, name, value, receiver);
  }

  override has(target: object, name: string | symbol): boolean {
    if (!this.view.isPaged) return super.has(target, name);
    const index = indexOf(name);
    return index === undefined ? name in Array.prototype : index < this.view.size;
  }
}

function indexOf(name: string | symbol): number | undefined {
  if (typeof name !== "string" || name.charCodeAt(0) > 57) return undefined;
  const index = Number(name) >>> 0;
  return String(index) === name ? index : undefined;
}
