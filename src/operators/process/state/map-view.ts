import { KeyedView } from "./keyed-view.js";
import type { Entry, Header } from "./links.js";
import { INSPECT, type Lender, showing } from "./view.js";

type Method = (...args: never[]) => unknown;

/** A Map or a Set. Their built-in methods refuse a proxy, so it has its own. */
export class MapView extends KeyedView {
  readonly proxy: object;

  constructor(header: Header, lender: Lender) {
    super(header, lender);
    const empty = header.kind === "map" ? new Map() : new Set();
    this.proxy = new Proxy(
      showing(empty, () => this.whole()),
      {
        get: (target, name) => this.#property(target, name),
        ownKeys: (target) => Reflect.ownKeys(target).filter((name) => name !== INSPECT),
        // A target that takes no more properties could not hide that one.
        preventExtensions: (target) =>
          Reflect.deleteProperty(target, INSPECT) && Reflect.preventExtensions(target),
      },
    );
  }

  #property(target: object, name: string | symbol): unknown {
    if (name === "size") return this.size;
    if (name === INSPECT) return undefined;
    const builtIn: unknown = Reflect.get(target, name);
    const isOfItsClass = Object.hasOwn(Object.getPrototypeOf(target) as object, name);
    if (!isOfItsClass || name === "constructor" || Object.hasOwn(target, name)) return builtIn;
    const method = this.#method(name);
    // Code that asks for the tag, as deep comparisons do, goes on to look inside the target.
    if (method === undefined) this.lender.spoil();
    return method ?? builtIn;
  }

  #method(name: string | symbol): Method | undefined {
    const isMap = this.header.kind === "map";
    const valueOf = (entry: Entry): unknown => entry[isMap ? 1 : 0];
    const pairOf = (entry: Entry): unknown[] => [entry[0], valueOf(entry)];
    switch (name) {
      case "has":
        return (key: unknown) => this.has(key);
      case "get":
        return (key: unknown) => this.entry(key)?.[1];
      case "set":
      case "add":
        return (key: unknown, value: unknown) => {
          this.put(isMap ? [key, value] : [key]);
          return this.proxy;
        };
      case "delete":
        return (key: unknown) => this.delete(key);
      case "clear":
        return () => this.clear();
      case "keys":
        return () => this.iterate(([key]) => key);
      case "values":
        return () => this.iterate(valueOf);
      case "entries":
        return () => this.iterate(pairOf);
      case Symbol.iterator:
        return () => this.iterate(isMap ? pairOf : valueOf);
      case "forEach":
        return (visit: (...args: unknown[]) => void, self: unknown) => {
          for (const [key, value] of this.iterate(pairOf)) visit.call(self, value, key, this.proxy);
        };
      default:
        return undefined;
    }
  }
}
