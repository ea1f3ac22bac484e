import { isPlainObject } from "../field-names.js";

/** Names may be data, as in a map by device, and must not fill the memory. */
const MAX_FIELDS = 5000;
const MAX_FIELDS_IN_ONE_PLACE = 1000;
const MAX_NAME_CHARACTERS = 200;
const MAX_DEPTH = 8;
const OPEN_OBJECT = 0x7b;
const OPEN_ARRAY = 0x5b;

export interface FieldListener {
  /** The first time that a place has this field. `parent.fields` does not hold it yet. */
  onField?(parent: SeenFields, name: string, holder: object): void;
  /** The field holds text that starts with a bracket. */
  onBracket?(field: SeenFields, text: string): void;
}

/** The fields that records have had in one place. It is quick enough to be shown every record. */
export class SeenFields {
  readonly fields = new Map<string, SeenFields>();
  /** Whether a field was left out, for want of room. */
  isFull = false;
  /** The last object's, in order. Most objects have the same, so few names are looked up. */
  readonly #lastNames: string[] = [];
  readonly #lastFields: SeenFields[] = [];

  constructor(
    private readonly listener: FieldListener = {},
    readonly path: readonly string[] = [],
    private readonly room = { fields: MAX_FIELDS },
  ) {}

  see(value: unknown, depth = 0): void {
    if (depth > MAX_DEPTH) return void (this.isFull = true);
    if (Array.isArray(value)) {
      for (const item of value) if (typeof item === "object") this.see(item, depth + 1);
    }
    if (!isPlainObject(value)) return;
    let index = 0;
    for (const name in value) {
      const isAsLast = this.#lastNames[index] === name;
      const field = isAsLast ? this.#lastFields[index] : this.#meet(name, index, value);
      if (field === undefined) continue;
      index++;
      const item = value[name];
      if (typeof item === "string") {
        const first = item.length > 1 ? item.charCodeAt(0) : 0;
        if (first === OPEN_OBJECT || first === OPEN_ARRAY) this.listener.onBracket?.(field, item);
      } else if (typeof item === "object" && item !== null) field.see(item, depth + 1);
    }
  }

  #meet(name: string, index: number, holder: object): SeenFields | undefined {
    let field = this.fields.get(name);
    if (field === undefined) {
      const hasRoom = this.room.fields > 0 && this.fields.size < MAX_FIELDS_IN_ONE_PLACE;
      if (!hasRoom || name.length > MAX_NAME_CHARACTERS) return void (this.isFull = true);
      this.room.fields--;
      this.listener.onField?.(this, name, holder);
      field = new SeenFields(this.listener, [...this.path, name], this.room);
      this.fields.set(name, field);
    }
    this.#lastNames[index] = name;
    this.#lastFields[index] = field;
    return field;
  }
}
