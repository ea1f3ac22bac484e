param name string
param location string
param tags object
param identityName string
param storageName string
param packageContainer string
param namespaceName string
param insightsName string
param instanceMemoryMB int
param maximumInstanceCount int
param moreSettings { *: string }

resource identity 'Microsoft.ManagedIdentity/userAssignedIdentities@2023-01-31' existing = {
  name: identityName
}

resource namespace 'Microsoft.EventHub/namespaces@2024-01-01' existing = {
  name: namespaceName
}

resource insights 'Microsoft.Insights/components@2020-02-02' existing = {
  name: insightsName
}

func endpoint(account string, service string) string => 'https://${account}.${service}.${environment().suffixes.storage}'

resource plan 'Microsoft.Web/serverfarms@2024-04-01' = {
  name: '${name}-plan'
  location: location
  tags: tags
  kind: 'functionapp'
  sku: { name: 'FC1', tier: 'FlexConsumption' }
  properties: { reserved: true }
}

var clientId = identity.properties.clientId

// The endpoint is https://<host>:443/, and the host's suffix differs from cloud to cloud.
var hubsHost = split(split(namespace.properties.serviceBusEndpoint, '/')[2], ':')[0]

resource app 'Microsoft.Web/sites@2024-04-01' = {
  name: name
  location: location
  // azd finds the service "app" of azure.yaml by this tag.
  tags: union(tags, { 'azd-service-name': 'app' })
  kind: 'functionapp,linux'
  identity: {
    type: 'UserAssigned'
    userAssignedIdentities: { '${identity.id}': {} }
  }
  properties: {
    serverFarmId: plan.id
    httpsOnly: true
    keyVaultReferenceIdentity: identity.id
    functionAppConfig: {
      runtime: { name: 'node', version: '22' }
      scaleAndConcurrency: {
        instanceMemoryMB: instanceMemoryMB
        maximumInstanceCount: maximumInstanceCount
      }
      deployment: {
        storage: {
          type: 'blobContainer'
          value: '${endpoint(storageName, 'blob')}/${packageContainer}'
          authentication: { type: 'UserAssignedIdentity', userAssignedIdentityResourceId: identity.id }
        }
      }
    }
    siteConfig: {
      minTlsVersion: '1.2'
      scmMinTlsVersion: '1.2'
      appSettings: [
        { name: 'AzureWebJobsStorage__blobServiceUri', value: endpoint(storageName, 'blob') }
        { name: 'AzureWebJobsStorage__queueServiceUri', value: endpoint(storageName, 'queue') }
        { name: 'AzureWebJobsStorage__tableServiceUri', value: endpoint(storageName, 'table') }
        { name: 'AzureWebJobsStorage__credential', value: 'managedidentity' }
        { name: 'AzureWebJobsStorage__clientId', value: clientId }
        { name: 'EventHubConnection__fullyQualifiedNamespace', value: hubsHost }
        { name: 'EventHubConnection__credential', value: 'managedidentity' }
        { name: 'EventHubConnection__clientId', value: clientId }
        { name: 'AZURE_CLIENT_ID', value: clientId }
        { name: 'APPLICATIONINSIGHTS_CONNECTION_STRING', value: insights.properties.ConnectionString }
        { name: 'APPLICATIONINSIGHTS_AUTHENTICATION_STRING', value: 'ClientId=${clientId};Authorization=AAD' }
        // A busy host samples its traces, and could drop the one that an alert rule waits for.
        {
          name: 'AzureFunctionsJobHost__logging__applicationInsights__samplingSettings__excludedTypes'
          value: 'Trace;Exception'
        }
        ...map(items(moreSettings), setting => { name: setting.key, value: setting.value })
      ]
    }
  }
}

// Deployments then sign in with Microsoft Entra ID, and the app has no publishing password.
resource noScmPassword 'Microsoft.Web/sites/basicPublishingCredentialsPolicies@2024-04-01' = {
  parent: app
  name: 'scm'
  properties: { allow: false }
}

resource noFtpPassword 'Microsoft.Web/sites/basicPublishingCredentialsPolicies@2024-04-01' = {
  parent: app
  name: 'ftp'
  properties: { allow: false }
}

output hubsHost string = hubsHost
