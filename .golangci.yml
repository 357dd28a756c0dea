version: "2"

run:
  tests: true
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
  settings:
    # The layers of docs/architecture.md. Each folder of internal/ imports itself and those below it.
    depguard:
      rules:
        below-cli:
          files: ["!$test", "**/internal/{base,catalog,decision,operation,transport,server,dev}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/cli, desc: it is a layer above this one}]
        below-dev:
          files: ["!$test", "**/internal/{base,catalog,decision,operation,transport,server}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/dev, desc: it is a layer above this one}]
        below-server:
          files: ["!$test", "**/internal/{base,catalog,decision,operation,transport}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/server, desc: it is a layer above this one}]
        below-transport:
          files: ["!$test", "**/internal/{base,catalog,decision,operation}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/transport, desc: it is a layer above this one}]
        below-operation:
          files: ["!$test", "**/internal/{base,catalog,decision}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/operation, desc: it is a layer above this one}]
        below-decision:
          files: ["!$test", "**/internal/{base,catalog}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/decision, desc: it is a layer above this one}]
        below-catalog:
          files: ["!$test", "**/internal/base/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/catalog, desc: it is a layer above this one}]
        # What a service links when it embeds the frontend. TestDependencies holds the same through every import.
        embedded:
          files: ["!$test", "${config-path}/*.go", "**/internal/server/{config,member}/**", "**/internal/transport/edge/**"]
          deny:
            - {pkg: github.com/lockstep-cache/lockstep/internal/cli, desc: a service needs no commands}
            - {pkg: github.com/lockstep-cache/lockstep/internal/dev, desc: a service needs no commands}
            - {pkg: github.com/lockstep-cache/lockstep/internal/server$, desc: a service is not a whole replica}
            - {pkg: github.com/lockstep-cache/lockstep/internal/server/telemetry, desc: a service brings its own exporters}
            - {pkg: github.com/lockstep-cache/lockstep/internal/transport/api, desc: a service needs only the edge}
            - {pkg: github.com/lockstep-cache/lockstep/internal/transport/awsapi, desc: a service needs only the edge}
            - {pkg: github.com/lockstep-cache/lockstep/internal/transport/console, desc: a service needs only the edge}
            - {pkg: github.com/lockstep-cache/lockstep/internal/transport/gateway, desc: a service needs only the edge}
            - {pkg: github.com/lockstep-cache/lockstep/internal/operation, desc: a service manages nothing}
            - {pkg: github.com/lockstep-cache/lockstep/internal/decision/dynamodb, desc: a service is no DynamoDB gateway}
            - {pkg: github.com/aws/, desc: a service needs no AWS SDK}
        below-root:
          files: ["!$test", "**/{backstop,cache,credential,fanout,migrations}/**", "**/internal/{base,catalog,decision,operation,transport,server,dev,cli}/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep$, desc: it is above every layer}]
        library:
          files: ["!$test", "**/{backstop,cache,credential,fanout,migrations}/**"]
          list-mode: lax
          allow: [github.com/lockstep-cache/lockstep/internal/base]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal, desc: the library does not depend on the frontend}]
        product:
          files: ["!$test", "!**/internal/testkit/**", "!**/integration/**"]
          deny: [{pkg: github.com/lockstep-cache/lockstep/internal/testkit, desc: it is for tests}]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
