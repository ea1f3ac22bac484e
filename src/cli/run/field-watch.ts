import { isPlainObject, looseName, quotedName } from "../../formats/field-names.js";
import type { FieldTree } from "../../formats/fields/field-tree.js";
import { SeenFields } from "../../formats/fields/seen-fields.js";
import { clone } from "../../values/clone.js";

/** A proxy is slow, so after these only a sample is watched. Every record's names are noted. */
const ALL_WATCHED = 200;
const THEN_ONE_IN = 997;
const MAX_WATCHED = 2000;
const MAX_NAMES_SHOWN = 20;
/** Code that misses more names than this in one object is using it as a dictionary. */
const MAX_MISSES_IN_ONE_PLACE = 20;

/** What the language and libraries ask of any object, to learn what it is. */
const PROBES = new Set(["then", "toJSON", "$", "inspect", "length", "nodeType", "$$typeof"]);

/** What the code has asked of the objects in one place. */
interface Reads {
  readonly missed: Set<string>;
  /** Those that the code put there, or went on to find under another spelling. */
  readonly found: Set<string>;
}

/**
 * Finds the fields that a pipeline's code reads and that no record has. It is given only values
 * that have just been decoded, so no code holds one by itself to tell it from its proxy.
 */
export class FieldWatch {
  readonly #seen = new SeenFields();
  readonly #reads = new Map<SeenFields, Reads>();
  readonly #proxies = new WeakMap<object, object>();
  /** A name that is also a value was looked up by that value, and is not the code's own. */
  readonly #values = new Set<unknown>();
  #count = 0;
  #watched = 0;

  /** Under a schema, an object that it does not describe may be a constant that it gave. */
  constructor(
    readonly subject: string,
    private readonly schemaFields?: FieldTree,
  ) {}

  /** Gives the record, or a proxy that behaves as it does. */
  see(record: unknown): unknown {
    this.#seen.see(record);
    const isDue = ++this.#count <= ALL_WATCHED || this.#count % THEN_ONE_IN === 0;
    if (!isDue || this.#watched++ >= MAX_WATCHED) return record;
    return this.#proxyOf(record, this.#seen, this.schemaFields);
  }

  /** Each field that was never found, by its path, with what to say of it. */
  *notices(): Generator<[path: string, message: string]> {
    for (const [place, { missed, found }] of this.#reads) {
      const { fields, path, isFull } = place;
      const absent = [...missed].filter((name) => !fields.has(name) && !found.has(name));
      if (isFull || absent.length > MAX_MISSES_IN_ONE_PLACE) continue;
      const shown = (name: string): string => quotedName([...path, name].join("."));
      for (const name of absent.filter((one) => !this.#values.has(one))) {
        const near = [...fields.keys()].find((other) => looseName(other) === looseName(name));
        const names = [...fields.keys()];
        const more = names.length > MAX_NAMES_SHOWN ? " and more" : "";
        const hint =
          near === undefined
            ? `They have ${names.slice(0, MAX_NAMES_SHOWN).map(shown).join(", ") || "no fields there"}${more}.`
            : near.toLowerCase() === name.toLowerCase()
              ? `They have ${shown(near)}: correct the name, or give the source ignoreCase: [${shown(name)}].`
              : `They have ${shown(near)}: correct the name.`;
        const dropped =
          this.schemaFields && !near ? " A schema may drop what it does not name." : "";
        yield [
          shown(name),
          `The pipeline reads the field ${shown(name)}, but no record ${this.subject} has it. ${hint}${dropped}`,
        ];
      }
    }
  }

  #proxyOf(value: unknown, place: SeenFields, described: FieldTree | undefined): unknown {
    const isList = Array.isArray(value);
    if (!isList && !isPlainObject(value)) return value;
    const known = this.#proxies.get(value);
    if (known) return known;
    const reads = this.#reads.get(place) ?? { missed: new Set<string>(), found: new Set<string>() };
    this.#reads.set(place, reads);
    const own = new Set<unknown>(Object.values(value));
    const justMissed: string[] = [];

    const proxy = new Proxy(value, {
      get: (target, name) => {
        const item: unknown = Reflect.get(target, name);
        if (typeof name === "symbol") return item;
        if (name in target) {
          for (const tried of justMissed.splice(0)) {
            if (looseName(tried) === looseName(name)) reads.found.add(tried);
          }
        } else if (!isList && !PROBES.has(name)) {
          reads.missed.add(name);
          justMissed.push(name);
        }
        if (typeof item === "string" || typeof item === "number") this.#values.add(String(item));
        // What the code has put there since, it may compare with its own reference.
        if (typeof item !== "object" || !own.has(item)) return item;
        const inner = isList ? place : place.fields.get(name);
        const innerDescribed = isList ? described : described?.child(name);
        const isFresh = !described || (innerDescribed?.fields.size ?? 0) > 0;
        // A proxy must give a frozen field's very value.
        const isFrozen = Object.getOwnPropertyDescriptor(target, name)?.writable === false;
        return inner && isFresh && !isFrozen ? this.#proxyOf(item, inner, innerDescribed) : item;
      },
      // Copying an object reads each field, but is no search for one.
      ownKeys(target) {
        justMissed.length = 0;
        return Reflect.ownKeys(target);
      },
      set(target, name, item) {
        if (typeof name === "string") reads.found.add(name);
        return Reflect.set(target, name, item);
      },
    });
    this.#proxies.set(value, proxy).set(proxy, proxy);
    return proxy;
  }
}

/** `structuredClone` refuses a proxy. This mends it until the function that it gives is called. */
export function allowCloningProxies(): () => void {
  const original = globalThis.structuredClone;
  globalThis.structuredClone = <T>(...[value, options]: Parameters<typeof original<T>>): T => {
    try {
      return original(value, options);
    } catch {
      return original(clone(value), options);
    }
  };
  return () => void (globalThis.structuredClone = original);
}
