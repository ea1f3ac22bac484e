import { fieldsOfSchema } from "../../formats/fields/schema-fields.js";
import type { Operator, StepDefinition } from "../../operators/runtime/operator.js";
import type { Transform } from "../../operators/stateless/transform.js";
import type { Node, StatefulNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import type { Inserter } from "../../pipeline/planner.js";
import { FieldWatch } from "./field-watch.js";

/** Watches records wherever they are decoded: at each source, and on the far side of each shuffle. */
export class MissingFields implements Inserter {
  readonly kind = "fields";
  readonly #watches: FieldWatch[] = [];

  after(node: Node): Transform | undefined {
    // A decoder of the user's own may give objects that it keeps.
    if (node.kind !== "source" || node.source.decode) return undefined;
    const watch = new FieldWatch(`of "${node.source.hub}"`, fieldsOfSchema(node.source.schema));
    this.#watches.push(watch);
    return (flow) => {
      for (const item of flow.items) item.value = watch.see(item.value);
      return flow;
    };
  }

  /** The step's definition, with a watch on each of its inputs that crosses a shuffle. */
  definitionOf(step: StatefulNode, plan: Plan): StepDefinition {
    const channels = plan.stages.flatMap(({ incoming }) => incoming);
    const watches = step.inputs.map((_, port) => {
      const crosses = channels.some((one) => one.step === step && one.port === port);
      const side = step.inputs.length > 1 ? `input ${port + 1} of ` : "";
      return crosses ? new FieldWatch(`that reaches ${side}"${step.name}"`) : undefined;
    });
    this.#watches.push(...watches.filter((watch) => watch !== undefined));
    const create: StepDefinition["create"] = (context) => {
      const operator: Operator = step.definition.create(context);
      const onItem = operator.onItem.bind(operator);
      // V8 puts a function in old space if it is written straight into a property. There it would
      // keep the whole batch alive.
      const onWatchedItem: Operator["onItem"] = (item, port) => {
        const value = watches[port] ? watches[port].see(item.value) : item.value;
        onItem(value === item.value ? item : (item.with(value) as typeof item), port);
      };
      return Object.assign(operator, { onItem: onWatchedItem });
    };
    return { ...step.definition, create };
  }

  /** One for each field, however many steps read it. */
  notices(): string[] {
    const byField = new Map<string, string>();
    for (const [field, message] of this.#watches.flatMap((watch) => [...watch.notices()])) {
      if (!byField.has(field)) byField.set(field, message);
    }
    return [...byField.values()];
  }
}
