# `azd up` builds the zip, deploys infra/, and then deploys that zip.
name: onceflow
services:
  app:
    project: .
    language: js
    host: function
    # The zip already holds the built app and its dependencies.
    remoteBuild: false
hooks:
  preprovision:
    posix:
      shell: sh
      run: npm run package
    windows:
      shell: pwsh
      run: npm run package
workflows:
  up:
    steps:
      - azd: provision
      - azd: deploy app --from-package .onceflow/app.zip
