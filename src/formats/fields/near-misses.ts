import { quotedName } from "../field-names.js";
import { holdsJson } from "../json/parse.js";
import type { Notices } from "../notices.js";
import type { FieldTree } from "./field-tree.js";
import { SeenFields } from "./seen-fields.js";

/** Text such as "[INFO] started" would otherwise be parsed in every record. */
const MAX_TRIES_PER_FIELD = 20;

/** Gives a function that looks at each record for what an option would have read better. */
export function nearMissWatch(
  notices: Notices,
  schema: FieldTree | undefined,
  named: readonly FieldTree[],
): (record: unknown) => void {
  const declared = schema ? [schema, ...named] : named;
  const tries = new Map<SeenFields, number>();

  function onField({ path, fields }: SeenFields, name: string, holder: object): void {
    const lower = name.toLowerCase();
    const wanted = declared.map((tree) => nodeAt(tree, path)?.spellingOf(name)).find(Boolean);
    const other = wanted ?? [...fields.keys()].find((seen) => seen.toLowerCase() === lower);
    // In one object, two such names are two fields.
    if (other === undefined || Object.hasOwn(holder, other)) return;
    const [found, expected] = [name, other].map((last) => quotedName([...path, last].join(".")));
    notices.tell(
      "case",
      [...path, lower].join("."),
      (wanted
        ? `a record has the field ${found}, where the source expects ${expected}. `
        : `some records have the field ${expected}, and others ${found}. `) +
        `To read both as one, set ignoreCase: [${expected}].`,
    );
  }

  function onBracket(field: SeenFields, text: string): void {
    const count = tries.get(field) ?? 0;
    if (count >= MAX_TRIES_PER_FIELD) return;
    const isJson = holdsJson(text);
    tries.set(field, isJson ? MAX_TRIES_PER_FIELD : count + 1);
    if (!isJson || nodeAt(schema, field.path)?.isMarked) return;
    const name = quotedName(field.path.join("."));
    const remedy = `To read the fields in it, set parseJson: [${name}].`;
    notices.tell("json", name, `the field ${name} is text that holds JSON. ${remedy}`);
  }

  const seen = new SeenFields({ onField, onBracket });
  return (record) => {
    if (typeof record !== "string") return seen.see(record);
    if (notices.hasTold("twice") || !holdsJson(record)) return;
    const remedy = "To read the fields in it, set parseJson: true.";
    notices.tell("twice", "", `a record is text that holds JSON: it was encoded twice. ${remedy}`);
  };
}

function nodeAt(tree: FieldTree | undefined, path: readonly string[]): FieldTree | undefined {
  return path.reduce((node, name) => node?.child(name), tree);
}
