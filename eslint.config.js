import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import tseslint from "typescript-eslint";

/** Imports point one way: a folder of src/ may import its own layer and those below it. */
const layers = [
  ["cli", "local"],
  ["azure", "testing"],
  ["engine", "sinks", "references", "monitor"],
  ["log", "operators", "pipeline", "formats"],
  ["ports", "values", "options", "async", "speed"],
];
/** The layers from this one down are the core, which knows nothing of Azure, time or randomness. */
const FIRST_CORE_LAYER = 2;

function rulesOfLayer(index) {
  const isCore = index >= FIRST_CORE_LAYER;
  const above = layers.slice(0, index).flat().join("|");
  const banned = [
    { regex: `^(\\.\\./)+(src/)?(${above})/`, message: "That folder is in a higher layer." },
  ];
  if (isCore) {
    banned.push(
      { regex: "^@azure/", message: "The core reaches Azure only through src/ports." },
      {
        regex: "^((\\.\\./)+index\\.js$|onceflow)",
        message: "The package's entry points load higher layers. Import the file itself.",
      },
    );
  }
  // no-restricted-imports does not see import(). A selector's pattern cannot hold a slash.
  const lazyImports = banned.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll("/", "\\x2f")}/]`,
    message,
  }));
  const imports = {
    "no-restricted-imports": ["error", { patterns: banned }],
    "no-restricted-syntax": ["error", ...lazyImports],
  };
  if (!isCore) return imports;

  const message = "Use the Clock port.";
  const presentDate = { selector: "NewExpression[callee.name=Date][arguments.length=0]", message };
  return {
    ...imports,
    "no-restricted-syntax": ["error", ...lazyImports, presentDate],
    "no-restricted-properties": [
      "error",
      { object: "Date", property: "now", message },
      { object: "Math", property: "random", message: "Use the Random port." },
    ],
    "no-restricted-globals": ["error", { name: "setTimeout", message }],
  };
}

const layerRules = layers
  .map((folders, index) => ({
    files: folders.map((folder) => `src/${folder}/**`),
    rules: rulesOfLayer(index),
  }))
  .slice(1);

export default defineConfig(
  { ignores: ["dist", "coverage", ".onceflow"] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ["{src,functions,demo,bench}/**/*.ts"],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      eqeqeq: ["error", "always", { null: "ignore" }],
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "@typescript-eslint/switch-exhaustiveness-check": [
        "error",
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  {
    files: ["**/*.{js,mjs}"],
    languageOptions: {
      globals: { console: "readonly", process: "readonly", URL: "readonly", Buffer: "readonly" },
    },
  },
  layerRules,
);
