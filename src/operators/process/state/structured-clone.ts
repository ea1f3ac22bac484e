import { copyLevel } from "../../../values/clone.js";
import { isObject, kindOf } from "./links.js";

/**
 * `structuredClone` refuses proxies, and no trap hears of it. So for the length of one synchronous
 * call that was given some, the global is one that copies them first. Returns how to put it back.
 */
export function teachStructuredClone(onFailure: () => void): () => void {
  const builtIn = globalThis.structuredClone;
  const taught: typeof structuredClone = (value, options) => {
    try {
      return builtIn(value, options);
    } catch {
      try {
        return builtIn(withoutProxies(value), options);
      } catch (error) {
        onFailure();
        throw error;
      }
    }
  };
  Reflect.set(globalThis, "structuredClone", taught);
  return () => void Reflect.set(globalThis, "structuredClone", builtIn);
}

/** Whether a built-in function, such as `v8.serialize` or `Map.prototype.get`, refused a proxy. */
export function isAboutProxy(error: unknown, depth = 0): boolean {
  if (!isObject(error) || depth > 8) return false;
  const { message, cause } = error as Partial<Error>;
  const isRefusal =
    typeof message === "string" && /could not be cloned|incompatible receiver/.test(message);
  return isRefusal || isAboutProxy(cause, depth + 1);
}

/** What is in two places stays one object, as it does in a structured clone. */
function withoutProxies<T>(value: T): T {
  const copies = new Map<object, unknown>();
  const copy = (part: unknown, depth: number): unknown => {
    if (!isObject(part) || kindOf(part) === undefined) return part;
    if (!copies.has(part)) copies.set(part, copyLevel(part, copy, depth));
    return copies.get(part);
  };
  return copy(value, 0) as T;
}
