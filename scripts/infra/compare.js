// Compares the resources that a deployment would make with what the app's code needs. It reads the
// plans for itself, so a mistake in `onceflow infra` cannot hide a mistake in the result.
import { Connections } from "../../dist/src/azure/settings.js";

const HUBS = "EventHubConnection";
const STORAGE = "AzureWebJobsStorage";
const ROLES = {
  "b7e6dc6d-f1e8-4753-8033-0f276bb0955b": "Storage Blob Data Owner",
  "0a9a7e1f-b9d0-4cc4-a60d-0319b160aaa3": "Storage Table Data Contributor",
  "a638d3c7-ab3a-418d-83e6-5f17a39d4fde": "Event Hubs Data Receiver",
  "2b629674-e913-4c01-ae53-ef4638d8f975": "Event Hubs Data Sender",
  "3913510d-42f4-4e42-8a64-420c390055eb": "Monitoring Metrics Publisher",
};
const TYPES = {
  identity: "Microsoft.ManagedIdentity/userAssignedIdentities",
  namespace: "Microsoft.EventHub/namespaces",
  account: "Microsoft.Storage/storageAccounts",
  insights: "Microsoft.Insights/components",
  plan: "Microsoft.Web/serverfarms",
  app: "Microsoft.Web/sites",
};

/** Gives `[claim, holds]` pairs. `resources` are a Bicep snapshot's; `template` is compiled JSON. */
export function compare({ resources, template, plans }) {
  const all = (type) => resources.filter((resource) => resource.type === type);
  const single = Object.values(TYPES).map((type) => [
    `there is one ${type}`,
    all(type).length === 1,
  ]);
  if (single.some(([, holds]) => !holds)) return single;
  const made = Object.fromEntries(Object.entries(TYPES).map(([key, type]) => [key, all(type)[0]]));
  const context = { ...made, all, resources, template, plans };
  return [places, roles, settings, hosting, security, alerts].flatMap((check) => [
    ...check(context),
  ]);
}

const isSame = (a, b) => a.toLowerCase() === b.toLowerCase();
const stagesOf = (plans) =>
  plans.flatMap(({ stages }) => stages).filter(({ connection }) => isSame(connection, HUBS));
const resourcesOf = (plans, kind) =>
  plans
    .flatMap(({ resources, settings: { container, connection } }) => [
      ...resources,
      { kind: "container", name: container, connection },
    ])
    .filter((r) => r.kind === kind && isSame(r.connection, kind === "hub" ? HUBS : STORAGE))
    .map(({ name }) => name);

function* places({ resources, namespace, account, plans }) {
  const has = (id) => resources.some((resource) => isSame(resource.id, id));
  const stages = stagesOf(plans);
  for (const hub of new Set([...stages.map(({ hub }) => hub), ...resourcesOf(plans, "hub")])) {
    yield [`hub ${hub} exists`, has(`${namespace.id}/eventhubs/${hub}`)];
  }
  for (const { hub, consumerGroup, fetchConsumerGroup, width } of stages) {
    if (width !== undefined) {
      const id = `${namespace.id}/eventhubs/${hub}`;
      const made = resources.find((resource) => isSame(resource.id, id));
      yield [
        `hub ${hub} has at least ${width} partitions`,
        made?.properties.partitionCount >= width,
      ];
    }
    for (const group of [consumerGroup, fetchConsumerGroup]) {
      if (group === undefined || isSame(group, "$Default")) continue;
      const id = `${namespace.id}/eventhubs/${hub}/consumergroups/${group}`;
      yield [`hub ${hub} has the consumer group ${group}`, has(id)];
    }
  }
  for (const name of new Set(resourcesOf(plans, "container"))) {
    yield [
      `container ${name} exists`,
      has(`${account.id}/blobServices/default/containers/${name}`),
    ];
  }
  for (const name of new Set(resourcesOf(plans, "table"))) {
    yield [`table ${name} exists`, has(`${account.id}/tableServices/default/tables/${name}`)];
  }
}

/** The app has every role that it needs, and no other. */
function* roles({ all, identity, account, insights, plans }) {
  const grant = (role, scope) => `${role} on ${scope.toLowerCase()}`;
  const stages = stagesOf(plans);
  const shuffles = stages.filter(({ kind }) => kind === "shuffle").map(({ hub }) => hub);
  const needed = new Set([
    grant("Storage Blob Data Owner", `storageAccounts/${account.name}`),
    grant("Storage Table Data Contributor", `storageAccounts/${account.name}`),
    grant("Monitoring Metrics Publisher", `components/${insights.name}`),
    ...stages.map(({ hub }) => grant("Event Hubs Data Receiver", `eventhubs/${hub}`)),
    ...[...shuffles, ...resourcesOf(plans, "hub")].map((hub) =>
      grant("Event Hubs Data Sender", `eventhubs/${hub}`),
    ),
  ]);
  const given = all("Microsoft.Authorization/roleAssignments")
    .filter(({ properties }) => isReferenceTo(properties.principalId, identity, "principalId"))
    .map(({ id, properties }) => {
      const role = properties.roleDefinitionId.split("/").at(-1);
      const scope = id.split("/providers/Microsoft.Authorization/")[0].split("/").slice(-2);
      return grant(ROLES[role] ?? role, scope.join("/"));
    });
  for (const role of needed) yield [`the app has ${role}`, given.includes(role)];
  for (const role of given.filter((role) => !needed.has(role))) {
    yield [`the app needs ${role}, which it is given`, false];
  }
}

/** Values that only Azure knows stay expressions in a snapshot. */
function isReferenceTo(value, resource, property) {
  return String(value).includes(`reference('${resource.id}'`) && value.includes(`).${property}`);
}

function endpointOf(account, service) {
  return `https://${account.name}.${service}.core.windows.net`;
}

/** The snapshot knows no cloud, so it leaves the storage suffix open. This takes the public one. */
function inPublicCloud(value) {
  const inner =
    /format\('https:\/\/\{0\}\.\{1\}\.\{2\}', '(\w+)', '(\w+)', environment\(\)\.suffixes\.storage\)/;
  return String(value)
    .replace(inner, "'https://$1.$2.core.windows.net'")
    .replace(/^\[format\('\{0\}\/\{1\}', '([^']+)', '([^']+)'\)\]$/, "$1/$2")
    .replace(/^\['([^']+)'\]$/, "$1");
}

/** The settings go through the same code that reads them in the app. */
function* settings({ app, identity, namespace, account, insights }) {
  const host = `${namespace.name}.servicebus.windows.net`;
  const raw = Object.fromEntries(
    app.properties.siteConfig.appSettings.map((s) => [s.name, s.value]),
  );
  const resolved = Object.entries(raw).map(([name, value]) => {
    if (isReferenceTo(value, identity, "clientId")) return [name, "the-app"];
    return [
      name,
      isReferenceTo(value, namespace, "serviceBusEndpoint") ? host : inPublicCloud(value),
    ];
  });
  const connections = new Connections(Object.fromEntries(resolved), (who) => who);
  const reaches = (open, field, address) => {
    try {
      const { credential, [field]: found } = open();
      return (
        found === address && credential.kind === "managed" && credential.clientId === "the-app"
      );
    } catch {
      return false;
    }
  };
  yield [
    `the settings for ${HUBS} reach the namespace as the app's identity`,
    reaches(() => connections.hub(HUBS), "fullyQualifiedNamespace", host),
  ];
  for (const service of ["blob", "table"]) {
    const open = () => connections.storage(STORAGE, service);
    yield [
      `the settings for ${STORAGE} reach the ${service} service as the app's identity`,
      reaches(open, `${service}ServiceUri`, endpointOf(account, service)),
    ];
  }
  yield [
    "the settings reach Application Insights as the app's identity",
    isReferenceTo(raw.APPLICATIONINSIGHTS_CONNECTION_STRING, insights, "ConnectionString") &&
      isReferenceTo(raw.APPLICATIONINSIGHTS_AUTHENTICATION_STRING, identity, "clientId"),
  ];
  const sampling = "AzureFunctionsJobHost__logging__applicationInsights__samplingSettings";
  yield ["traces are not sampled", /\bTrace\b/.test(raw[`${sampling}__excludedTypes`])];
}

function* hosting({ all, app, plan, identity, account, template }) {
  const { runtime, deployment } = app.properties.functionAppConfig;
  const { value, authentication } = deployment.storage;
  yield [
    "the app is on Flex Consumption",
    plan.sku.name === "FC1" && app.properties.serverFarmId === plan.id,
  ];
  yield ["the app runs Node 22", runtime.name === "node" && runtime.version === "22"];
  yield ["the app has its identity", identity.id in (app.identity?.userAssignedIdentities ?? {})];
  const containers = all(`${TYPES.account}/blobServices/containers`).map(
    ({ name }) => `${endpointOf(account, "blob")}/${name.split("/").at(-1)}`,
  );
  yield [
    "the app reads its package, as its identity, from a container that exists",
    containers.includes(inPublicCloud(value)) &&
      authentication.userAssignedIdentityResourceId === identity.id,
  ];
  yield [
    "the app is deployed after its hubs, storage and roles",
    ["eventHubs", "storage", "monitoring"].every((name) =>
      template.resources.app?.dependsOn.includes(name),
    ),
  ];
}

function* security({ all, app, namespace, account, insights, template }) {
  const [hubs, storage, site] = [namespace, account, app].map(({ properties }) => properties);
  const passwords = all(`${TYPES.app}/basicPublishingCredentialsPolicies`);
  yield ["the namespace takes no keys", hubs.disableLocalAuth === true];
  yield ["the storage account takes no keys", storage.allowSharedKeyAccess === false];
  yield ["Application Insights takes no keys", insights.properties.DisableLocalAuth === true];
  yield [
    "the app has no publishing passwords",
    passwords.filter((p) => p.properties.allow === false).length === 2,
  ];
  yield [
    "the template reads and holds no secret",
    !/\blist\w*\(|AccountKey=|SharedAccessKey=|"secure(string|object)"/i.test(
      JSON.stringify([template, site]),
    ),
  ];
  yield ["no blob can be public", storage.allowBlobPublicAccess === false];
  yield [
    "storage and the app take only HTTPS",
    storage.supportsHttpsTrafficOnly === true && site.httpsOnly === true,
  ];
  const oldestTls = {
    namespace: hubs.minimumTlsVersion,
    "storage account": storage.minimumTlsVersion,
    app: site.siteConfig.minTlsVersion,
  };
  for (const [name, version] of Object.entries(oldestTls)) {
    yield [`the ${name} needs TLS 1.2 or later`, /^(TLS)?1[._][23]$/.test(version)];
  }
}

function* alerts({ all, insights }) {
  const groups = all("Microsoft.Insights/actionGroups").map(({ id }) => id);
  for (const kind of ["Fail", "Ack", "Lag"]) {
    const isWatching = ({ properties: { enabled, scopes, criteria, actions } }) =>
      enabled &&
      scopes.includes(insights.id) &&
      criteria.allOf[0].query.startsWith(
        `traces | where message startswith_cs "onceflow alert raised: ${kind}"`,
      ) &&
      groups.every((id) => actions.actionGroups.includes(id));
    yield [
      `a rule watches for ${kind} alerts`,
      all("Microsoft.Insights/scheduledQueryRules").some(isWatching),
    ];
  }
}
