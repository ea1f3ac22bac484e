import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import tseslint from "typescript-eslint";

/** Imports point one way: a folder may import its own layer and those below it. */
const layers = [
  ["cli", "local"],
  ["azure", "testing"],
  ["engine", "sinks", "references", "monitor"],
  ["log", "operators", "pipeline", "formats"],
  ["ports", "values", "options", "async", "speed"],
];

const coreLayers = layers.slice(2).map((folders, index) => ({
  files: folders.map((folder) => `src/${folder}/**`),
  rules: {
    "no-restricted-imports": [
      "error",
      {
        patterns: [
          { group: ["@azure/*"], message: "The core reaches Azure only through src/ports." },
          {
            regex: `^(\\.\\./)+(${layers
              .slice(0, index + 2)
              .flat()
              .join("|")})/`,
            message: "That folder is in a higher layer.",
          },
        ],
      },
    ],
    "no-restricted-properties": [
      "error",
      { object: "Date", property: "now", message: "Use the Clock port." },
      { object: "Math", property: "random", message: "Use the Random port." },
    ],
    "no-restricted-globals": ["error", { name: "setTimeout", message: "Use the Clock port." }],
  },
}));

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
  coreLayers,
);
