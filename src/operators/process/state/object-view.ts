import { KeyedView } from "./keyed-view.js";
import type { Header } from "./links.js";
import { FillingTraps, INSPECT, type Lender, showing } from "./view.js";

/** An object that is used as a dictionary. Anything but listing its fields touches only one. */
export class ObjectView extends KeyedView {
  readonly proxy: object;
  readonly #target: object;
  #isFilled = false;

  constructor(header: Header, lender: Lender) {
    super(header, lender);
    const empty = header.kind === "object" ? {} : (Object.create(null) as object);
    this.#target = showing(empty, () => this.whole());
    this.proxy = new Proxy(this.#target, new ObjectTraps(this));
  }

  /** Other names are left to the filled target: `__proto__` may be a field, or the prototype. */
  isPaged(name: string | symbol): name is string {
    return !this.isBetterWhole && typeof name === "string" && name !== "__proto__";
  }

  override whole(): object {
    if (this.#isFilled) return this.#target;
    Object.defineProperties(this.#target, Object.getOwnPropertyDescriptors(super.whole()));
    Reflect.deleteProperty(this.#target, INSPECT);
    this.#isFilled = true;
    return this.#target;
  }
}

class ObjectTraps extends FillingTraps {
  constructor(private readonly view: ObjectView) {
    super(() => view.whole());
  }

  override get(target: object, name: string | symbol, receiver: unknown): unknown {
    if (!this.view.isPaged(name)) return super.get(target, name, receiver);
    const entry = this.view.entry(name);
    return entry === undefined ? Reflect.get(target, name, receiver) : entry[1];
  }

  override set(target: object, name: string | symbol, value: unknown, receiver: unknown): boolean {
    const { view } = this;
    if (!view.isPaged(name) || receiver !== view.proxy) {
      return super.set(target, name, value, receiver);
    }
    view.put([name, value]);
    return true;
  }

  override has(target: object, name: string | symbol): boolean {
    return this.view.isPaged(name)
      ? this.view.has(name) || name in target
      : super.has(target, name);
  }

  override deleteProperty(target: object, name: string | symbol): boolean {
    if (!this.view.isPaged(name)) return super.deleteProperty(target, name);
    this.view.delete(name);
    return true;
  }

  override getOwnPropertyDescriptor(
    target: object,
    name: string | symbol,
  ): PropertyDescriptor | undefined {
    if (!this.view.isPaged(name)) return super.getOwnPropertyDescriptor(target, name);
    const entry = this.view.entry(name);
    return entry && { value: entry[1], writable: true, enumerable: true, configurable: true };
  }
}
