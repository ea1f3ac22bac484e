import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { findOnPath } from "../find-on-path.js";

const VERSION = "0.49.2";
/** The oldest that the check has been tried with. Much older ones lack `bicep snapshot`. */
const OLDEST = [0, 47];
const PLATFORMS = { linux: "linux", darwin: "osx", win32: "win" };
const FILE = process.platform === "win32" ? "bicep.exe" : "bicep";

/** Whether NuGet has a compiler for this machine. */
export const isRestorable = process.arch === "x64" && process.platform in PLATFORMS;

/** The path of a Bicep CLI: on the PATH, else the Azure CLI's, else one restored from NuGet. */
export function findBicep() {
  for (const find of [() => findOnPath("bicep"), fromAzureCli, fromNuGet]) {
    const path = find();
    if (path && isUsable(path)) return path;
  }
  return undefined;
}

function isUsable(path) {
  const { stdout } = spawnSync(path, ["--version"], { encoding: "utf8" });
  const [, major, minor] = /^Bicep CLI version (\d+)\.(\d+)/.exec(stdout ?? "") ?? [];
  if (major > OLDEST[0] || minor >= OLDEST[1]) return true;
  console.error(`Passing over ${path}, which is not Bicep ${OLDEST.join(".")} or later.`);
  return false;
}

/** `az bicep` does not pass every command on, so this finds the program that it runs. */
function fromAzureCli() {
  const path = join(process.env.AZURE_CONFIG_DIR ?? join(homedir(), ".azure"), "bin", FILE);
  return findOnPath("az") && existsSync(path) ? path : undefined;
}

function fromNuGet() {
  if (!isRestorable) return undefined;
  const name = `Azure.Bicep.CommandLine.${PLATFORMS[process.platform]}-x64`;
  const cache = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "onceflow", "bicep");
  const path = join(cache, "packages", name.toLowerCase(), VERSION, "tools", FILE);
  if (existsSync(path)) return path;
  if (!findOnPath("dotnet")) return undefined;

  console.error(`Restoring ${name} ${VERSION} from NuGet into ${cache}...`);
  mkdirSync(cache, { recursive: true });
  writeFileSync(
    join(cache, "restore.csproj"),
    `<Project Sdk="Microsoft.NET.Sdk">
      <PropertyGroup>
        <TargetFramework>net$(BundledNETCoreAppTargetFrameworkVersion)</TargetFramework>
      </PropertyGroup>
      <ItemGroup><PackageDownload Include="${name}" Version="[${VERSION}]" /></ItemGroup>
    </Project>`,
  );
  // Build servers would outlive this script.
  spawnSync("dotnet", ["restore", "--packages", "packages", "--disable-build-servers"], {
    cwd: cache,
    env: { ...process.env, DOTNET_CLI_TELEMETRY_OPTOUT: "1", DOTNET_NOLOGO: "1" },
    stdio: ["ignore", process.stderr, process.stderr],
  });
  if (!existsSync(path)) return undefined;
  chmodSync(path, 0o755);
  return path;
}
