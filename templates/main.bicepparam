using 'main.bicep'

// `onceflow infra` writes pipelines.json from the app's code. Do not edit that file.
param pipelines = loadJsonContent('pipelines.json')

// The rest is yours. main.bicep describes every parameter.
param name = 'APP-NAME'
param eventHubsTier = 'Standard'
param partitionCount = 4
// Compute is billed by this. `onceflow doctor` says whether a smaller size would do.
param instanceMemoryMB = 4096
param alertEmail = ''
param senderPrincipalIds = []
param operatorPrincipalIds = []
