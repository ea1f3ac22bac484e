/** Markup that is safe to put in a page. Only `markup` makes it, so all other text is escaped. */
class Html {
  constructor(readonly text: string) {}
}

export type { Html };
export type Content = Html | string | number | false | null | undefined | readonly Content[];

export function markup(parts: TemplateStringsArray, ...values: readonly Content[]): Html {
  return new Html(parts.reduce((text, part, index) => text + render(values[index - 1]) + part));
}

/** For our own style sheet and script, whose hashes must match to the byte. */
export function verbatim(text: string): Html {
  return new Html(text);
}

function render(content: Content): string {
  if (content instanceof Html) return content.text;
  if (content === false || content == null) return "";
  if (typeof content === "object") return content.map(render).join("");
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
