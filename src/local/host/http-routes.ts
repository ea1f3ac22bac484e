const CONSTRAINTS: Readonly<Record<string, RegExp>> = {
  int: /^-?\d+$/,
  long: /^-?\d+$/,
  alpha: /^[a-z]+$/i,
  bool: /^(true|false)$/i,
  guid: /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i,
};

const PARAMETER = /^\{(\*{0,2})(\w+)((?::[^:=?]+)*)(?:=(.*)|(\?))?\}$/;

/**
 * The parameters that a route takes from a path's decoded segments, if it matches. A segment of
 * the route is a literal, `{name}`, `{name:int}`, `{name?}`, `{name=default}` or `{*rest}`.
 */
export function matchRoute(
  route: string,
  path: readonly string[],
): Record<string, string> | undefined {
  const parameters: Record<string, string> = {};
  const segments = segmentsOf(route);
  for (const [index, segment] of segments.entries()) {
    const [, star, name, constraints = "", fallback, optional] = PARAMETER.exec(segment) ?? [];
    const value = path[index] ?? fallback;
    if (name === undefined) {
      if (segment.toLowerCase() !== value?.toLowerCase()) return undefined;
    } else if (star) {
      return index < path.length
        ? { ...parameters, [name]: path.slice(index).join("/") }
        : parameters;
    } else if (value !== undefined) {
      if (constraints.split(":").some((c) => CONSTRAINTS[c]?.test(value) === false))
        return undefined;
      parameters[name] = value;
    } else if (!optional) return undefined;
  }
  return path.length <= segments.length ? parameters : undefined;
}

/** Sorts the most specific route first: at each segment a literal, a parameter, then the rest. */
export function bySpecificity(a: string, b: string): number {
  const rank = (route: string): string =>
    segmentsOf(route)
      .map((s) => (!s.startsWith("{") ? 0 : s.startsWith("{*") ? 3 : s.includes(":") ? 1 : 2))
      .join("");
  return rank(a).localeCompare(rank(b));
}

export function segmentsOf(path: string): string[] {
  return path.split("/").filter((segment) => segment !== "");
}
