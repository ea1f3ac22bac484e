import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { OWN_ROOT } from "../files.js";

/**
 * A whole-number parameter of an app's templates: as main.bicepparam sets it, or else its default
 * in main.bicep. An app with no templates gets ours. Undefined if Bicep would have to work it out.
 */
export function sizeParameter(
  appDirectory: string,
  name: "instanceMemoryMB" | "partitionCount",
): number | undefined {
  const declaration = new RegExp(`^[ \\t]*param\\s+${name}\\b[^=\\n]*(?:=(.*))?`, "m");
  const files = [
    join(appDirectory, "infra/main.bicepparam"),
    join(appDirectory, "infra/main.bicep"),
    join(OWN_ROOT, "infra/main.bicep"),
  ];
  for (const file of files.filter((path) => existsSync(path))) {
    const code = readFileSync(file, "utf8").replace(
      /'(?:\\.|[^'\\\n])*'|\/\/.*|\/\*[^]*?\*\//g,
      "",
    );
    const [found, value = ""] = declaration.exec(code) ?? [];
    if (found !== undefined) return /^\s*\d+\s*$/.test(value) ? Number(value) : undefined;
  }
  return undefined;
}
