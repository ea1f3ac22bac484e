// onceflow decides when something is wrong and logs it. These rules carry that to a person.
param name string
param location string
param tags object
param insightsName string
param email string

var kinds = [
  { name: 'Fail', severity: 1 }
  { name: 'Ack', severity: 1 }
  { name: 'Lag', severity: 2 }
]

resource insights 'Microsoft.Insights/components@2020-02-02' existing = {
  name: insightsName
}

resource actionGroup 'Microsoft.Insights/actionGroups@2023-01-01' = if (!empty(email)) {
  name: '${name}-alerts'
  location: 'global'
  tags: tags
  properties: {
    enabled: true
    groupShortName: take(name, 12)
    emailReceivers: [{ name: 'email', emailAddress: email, useCommonAlertSchema: true }]
  }
}

resource rules 'Microsoft.Insights/scheduledQueryRules@2023-12-01' = [
  for kind in kinds: {
    name: '${name}-${toLower(kind.name)}'
    location: location
    tags: tags
    kind: 'LogAlert'
    properties: {
      displayName: '${name}: ${kind.name}'
      description: 'A pipeline raised its ${kind.name} alert. When that ends, it logs "onceflow alert cleared: ${kind.name}".'
      enabled: true
      severity: kind.severity
      scopes: [insights.id]
      // Windows overlap so that a trace that arrives late is seen. Muting stops the second e-mail.
      evaluationFrequency: 'PT5M'
      windowSize: 'PT15M'
      muteActionsDuration: 'PT15M'
      // Azure would call the alert resolved when the trace left the window, though nothing was mended.
      autoMitigate: false
      // A new workspace may have no tables yet.
      skipQueryValidation: true
      criteria: {
        allOf: [
          {
            query: 'traces | where message startswith_cs "onceflow alert raised: ${kind.name}" | project timestamp, alert = substring(message, 0, 250)'
            dimensions: [{ name: 'alert', operator: 'Include', values: ['*'] }]
            timeAggregation: 'Count'
            operator: 'GreaterThan'
            threshold: 0
            failingPeriods: { numberOfEvaluationPeriods: 1, minFailingPeriodsToAlert: 1 }
          }
        ]
      }
      actions: { actionGroups: empty(email) ? [] : [actionGroup.id] }
    }
  }
]
