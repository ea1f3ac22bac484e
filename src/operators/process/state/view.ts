import type { Header } from "./links.js";

export const INSPECT = Symbol.for("nodejs.util.inspect.custom");

/** What a view needs of the call that it was made for. */
export interface Lender {
  /** False once the call has ended. A view that is used after that shows the state as it was. */
  readonly isOpen: boolean;
  storedSlot(header: Header, position: number): unknown;
  positionOf(header: Header, key: unknown): number | undefined;
  /** A copy for the handler, with views in place of links. */
  lend(stored: unknown): unknown;
  /** The handler may have seen that this is no plain value, so the call must not count. */
  spoil(): void;
}

/**
 * One call's draft of a paged collection, behind a proxy. A slot is copied when it is first read,
 * and changes stay here, so a call that throws has nothing to undo.
 */
export abstract class View {
  abstract readonly proxy: object;
  /** The slots that the handler has read or written, by position. */
  readonly slots = new Map<number, unknown>();
  start: number;
  end: number;
  /** Set once it has been read whole. It then goes back into the state as a plain value. */
  isWhole = false;
  #reads = 0;

  constructor(
    readonly header: Header,
    protected readonly lender: Lender,
  ) {
    this.start = header.start;
    this.end = header.end;
  }

  abstract get size(): number;

  /** Reads it whole, and gives a plain collection of the very items that the handler has. */
  abstract whole(): object;

  /** Past a small share of its slots, copying them one by one costs more than copying them all. */
  protected get isBetterWhole(): boolean {
    return this.isWhole || !this.lender.isOpen || this.#reads > 32 + this.header.size / 16;
  }

  protected slot(position: number): unknown {
    let slot = this.slots.get(position);
    if (slot === undefined && !this.slots.has(position)) {
      slot = this.lender.lend(this.lender.storedSlot(this.header, position));
      this.slots.set(position, slot);
      this.#reads++;
    }
    return slot;
  }
}

/**
 * The traps of an array or object. Whatever a subclass has no short cut for first fills the proxy's
 * target with the whole collection, and from then on the proxy only passes things through.
 */
export class FillingTraps implements ProxyHandler<object> {
  constructor(private readonly fill: () => object) {}

  get(_: object, name: string | symbol, receiver: unknown): unknown {
    return Reflect.get(this.fill(), name, receiver);
  }
  set(_: object, name: string | symbol, value: unknown, receiver: unknown): boolean {
    return Reflect.set(this.fill(), name, value, receiver);
  }
  has(_: object, name: string | symbol): boolean {
    return Reflect.has(this.fill(), name);
  }
  deleteProperty(_: object, name: string | symbol): boolean {
    return Reflect.deleteProperty(this.fill(), name);
  }
  getOwnPropertyDescriptor(_: object, name: string | symbol): PropertyDescriptor | undefined {
    return Reflect.getOwnPropertyDescriptor(this.fill(), name);
  }
  defineProperty(_: object, name: string | symbol, descriptor: PropertyDescriptor): boolean {
    return Reflect.defineProperty(this.fill(), name, descriptor);
  }
  ownKeys(): (string | symbol)[] {
    return Reflect.ownKeys(this.fill());
  }
  preventExtensions(): boolean {
    return Reflect.preventExtensions(this.fill());
  }
  setPrototypeOf(_: object, prototype: object | null): boolean {
    return Reflect.setPrototypeOf(this.fill(), prototype);
  }
}

/** `util.inspect` goes past the traps to the target, and shows what this gives in its place. */
export function showing<T extends object>(target: T, shown: () => object): T {
  return Object.defineProperty(target, INSPECT, { value: shown, configurable: true });
}
