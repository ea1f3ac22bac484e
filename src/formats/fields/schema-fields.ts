import type { StandardJSONSchemaV1, StandardSchemaV1 } from "@standard-schema/spec";
import { ANY_NAME, FieldTree } from "./field-tree.js";

interface JsonSchema {
  readonly $ref?: string;
  readonly $defs?: Readonly<Record<string, JsonSchema>>;
  readonly type?: string | readonly string[];
  readonly properties?: Readonly<Record<string, JsonSchema>>;
  readonly additionalProperties?: JsonSchema | boolean;
  readonly items?: JsonSchema | boolean;
  readonly anyOf?: readonly JsonSchema[];
  readonly oneOf?: readonly JsonSchema[];
  readonly allOf?: readonly JsonSchema[];
}

const known = new WeakMap<object, FieldTree | undefined>();

/**
 * The fields that a schema takes, with those that must be text marked. Undefined if it names none,
 * or does not implement Standard JSON Schema.
 */
export function fieldsOfSchema(schema: StandardSchemaV1 | undefined): FieldTree | undefined {
  if (schema === undefined) return undefined;
  if (!known.has(schema)) known.set(schema, describe(schema));
  return known.get(schema);
}

function describe(schema: StandardSchemaV1): FieldTree | undefined {
  try {
    const root = (schema as unknown as StandardJSONSchemaV1)["~standard"].jsonSchema.input({
      target: "draft-2020-12",
      // Otherwise one Date or bigint makes zod or valibot give up.
      libraryOptions: { unrepresentable: "any", errorMode: "ignore" },
    }) as JsonSchema;
    const tree = treeOf([root], root, new Map());
    return tree.fields.size > 0 ? tree : undefined;
  } catch {
    return undefined;
  }
}

/** One node for a place that any of these schemas may describe. `made` ends a recursive one. */
function treeOf(
  schemas: readonly JsonSchema[],
  root: JsonSchema,
  made: Map<string, FieldTree>,
): FieldTree {
  const id = JSON.stringify(schemas);
  const tree = made.get(id) ?? new FieldTree();
  if (made.has(id)) return tree;
  made.set(id, tree);

  const choices = choicesIn(schemas, root);
  const types = choices.flatMap(({ type = "any" }) => type).filter((type) => type !== "null");
  tree.isMarked = types.length > 0 && types.every((type) => type === "string");
  const fields = new Map<string, JsonSchema[]>();
  for (const { properties = {}, additionalProperties: others } of choices) {
    const named = Object.entries(properties);
    if (typeof others === "object" && named.length === 0) named.push([ANY_NAME, others]);
    for (const [name, field] of named) fields.set(name, [...(fields.get(name) ?? []), field]);
  }
  for (const [name, field] of fields) tree.add(name, treeOf(field, root, made));
  return tree;
}

/** Looks through references, unions and arrays. */
function choicesIn(schemas: readonly JsonSchema[], root: JsonSchema): JsonSchema[] {
  const all = new Set(schemas);
  const choices: JsonSchema[] = [];
  for (const schema of all) {
    const { $ref, anyOf = [], oneOf = [], allOf = [], items } = schema;
    const target = $ref === "#" ? root : root.$defs?.[$ref?.split("/").at(-1) ?? ""];
    const parts = [...anyOf, ...oneOf, ...allOf, ...(target ? [target] : [])];
    if (parts.length === 0 || schema.properties) choices.push(schema);
    if (typeof items === "object") parts.push(items);
    for (const part of parts) all.add(part);
  }
  return choices;
}
