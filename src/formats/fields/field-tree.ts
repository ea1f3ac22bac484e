/** Stands for any name, as in "prices.*". */
export const ANY_NAME = "*";

/** Fields that an option or a schema names. An array has the node of its items. */
export class FieldTree {
  readonly fields = new Map<string, FieldTree>();
  readonly #spellings = new Map<string, string>();
  /** Whether an option's path ends here, or a schema takes only text here. */
  isMarked = false;

  static ofPaths(paths: readonly string[]): FieldTree {
    const root = new FieldTree();
    for (const path of paths) {
      path.split(".").reduce((node, name) => node.add(name), root).isMarked = true;
      // A CSV column may have a period in its name.
      root.add(path).isMarked = true;
    }
    return root;
  }

  add(name: string, node = this.fields.get(name) ?? new FieldTree()): FieldTree {
    this.fields.set(name, node);
    this.#spellings.set(name.toLowerCase(), name);
    return node;
  }

  child(name: string): FieldTree | undefined {
    return this.fields.get(name) ?? this.fields.get(ANY_NAME);
  }

  /** The name as it is known here, if it is known in any letter case. */
  spellingOf(name: string): string | undefined {
    return this.fields.has(name) ? name : this.#spellings.get(name.toLowerCase());
  }
}
