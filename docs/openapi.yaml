openapi: 3.0.3
info:
  title: Lockstep
  version: '1'
  description: >-
    Every reply carries Lockstep-Replica, and an X-Request-Id that is the request's own or a new one. A call that changes something leaves an audit row, and answers once the change
    is in force on every replica. One that only issues a session, an access key or a service token answers at its commit.
    Past its principal's rate it gets Throttling: 429 with Retry-After, or 400 in the AWS API.

    An operator is a name and password, or a service token of scope admin. On an operator's route, no credential gets
    401 and a valid one of another kind gets 403. After too many wrong passwords, their address gets 429 with
    Retry-After.

    A bearer token that is missing, malformed, forged, expired or revoked gets 401, with WWW-Authenticate as in RFC
    6750. One that lacks the permission, or is used outside its paths or addresses, gets 403.

    The request line and headers may take 64 KiB. A body may take 1 MiB and be nested 10,000 deep. Unknown fields are
    refused.
  license:
    name: Apache-2.0
security:
  - {operator: []}
  - {token: []}
paths:
  /v1/authorize:
    post:
      tags: [Decisions]
      summary: Decide on a request that a service received
      security: []
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/AuthorizeRequest'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Decision'}}
        '401':
          description: Not authenticated
          content:
            application/json: {schema: {$ref: '#/components/schemas/Decision'}}
        '403':
          description: Denied
          content:
            application/json: {schema: {$ref: '#/components/schemas/Decision'}}
        '503':
          description: Cannot tell
          content:
            application/json: {schema: {$ref: '#/components/schemas/Decision'}}
        default: {$ref: '#/components/responses/Error'}
  /v1/forward-auth/{proxy}/{gateway}:
    parameters:
      - name: proxy
        in: path
        required: true
        schema: {type: string, enum: [nginx, traefik, caddy, envoy]}
      - {name: gateway, in: path, required: true, schema: {type: string}}
    get:
      tags: [Decisions]
      summary: Answer a proxy's check, by any method, with Lockstep-Principal, Lockstep-Account and Lockstep-Scope
      description: >-
        Nothing is read from this route's own query string, and each proxy's endpoint takes the original request from
        one place only. For nginx that is X-Original-Method, X-Original-Host and X-Original-URI. For caddy and traefik
        it is X-Forwarded-Method, X-Forwarded-Host and X-Forwarded-Uri. For envoy it is the call's own method, its Host,
        and what follows the gateway's name in the URL.
      security:
        - {token: []}
        - {sigv4: []}
        - {}
      responses:
        '200':
          description: OK
        default: {$ref: '#/components/responses/Error'}
  /:
    post:
      tags: [IAM]
      summary: Call an action of the AWS IAM and STS Query APIs
      description: >-
        A request has at most 1 MiB and 4,096 parameters, whose names have at most 256 bytes and 8 parts. A simulation
        has at most 10,000 pairs of an action and a resource. In the calls on access keys, UserName defaults to the
        caller.

        ListInstanceProfilesForRole, ListMFADevices, ListVirtualMFADevices, ListSSHPublicKeys, ListSigningCertificates,
        ListServiceSpecificCredentials and ListAccountAliases are always empty. GetLoginProfile and DeleteLoginProfile
        answer NoSuchEntity.
      security:
        - {sigv4: []}
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [Action]
              properties:
                Action: {type: string}
                Version: {type: string}
              additionalProperties: true
      responses:
        '200':
          description: OK
          content:
            text/xml: {schema: {type: string}}
        default:
          description: An error in AWS's form
          content:
            text/xml: {schema: {type: string}}
    get:
      tags: [IAM]
      summary: Call an action by a presigned URL
      security:
        - {sigv4: []}
      parameters:
        - {name: Action, in: query, schema: {type: string}}
        - {name: Version, in: query, schema: {type: string}}
      responses:
        '200':
          description: OK
          content:
            text/xml: {schema: {type: string}}
        default:
          description: An error in AWS's form
          content:
            text/xml: {schema: {type: string}}
  /management/accounts/{id}/iam/{action}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
      - {name: action, in: path, required: true, schema: {type: string}}
    post:
      tags: [IAM]
      summary: Call an IAM action in any account, with AWS's parameter names as fields
      description: >-
        The id may be "default". The reply has AWS's names too. Policy documents are plain strings, not percent-encoded.
      requestBody:
        required: false
        content:
          application/json: {schema: {type: object}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {type: object}}
        default: {$ref: '#/components/responses/Error'}
  /healthz:
    get:
      tags: [Fleet]
      summary: Is the process alive?
      security: []
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Health'}}
        default: {$ref: '#/components/responses/Error'}
  /readyz:
    get:
      tags: [Fleet]
      summary: Does it hold a lease or serve on vouches, and is it staying?
      security: []
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Health'}}
        default: {$ref: '#/components/responses/Error'}
  /v1/vouch:
    post:
      tags: [Fleet]
      summary: Ask a witness for a vouch and its notices; for replicas only
      description: Requests and replies are signed with a key that replicas read from Postgres.
      security: []
      requestBody:
        required: true
        content:
          application/octet-stream: {schema: {type: string, format: binary}}
      responses:
        '200':
          description: The signed reply
          content:
            application/octet-stream: {schema: {type: string, format: binary}}
        '403':
          description: Any other request, without a body
  /metrics:
    get:
      tags: [Fleet]
      summary: Prometheus metrics, also for a readonly token
      responses:
        '200':
          description: OK
          content:
            text/plain: {schema: {type: string}}
        default: {$ref: '#/components/responses/Error'}
  /management/cluster:
    get:
      tags: [Fleet]
      summary: List the live replicas and the witnesses; without Postgres, what this replica knows itself
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Cluster'}}
        default: {$ref: '#/components/responses/Error'}
  /management/auth-cache-metrics:
    get:
      tags: [Fleet]
      summary: This replica's cache counters
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/CacheMetrics'}}
        default: {$ref: '#/components/responses/Error'}
  /management/cache/confirm:
    post:
      tags: [Fleet]
      summary: Wait until all that has committed is in force everywhere
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Confirmation'}}
        default: {$ref: '#/components/responses/Error'}
  /management/rules:
    get:
      tags: [Fleet]
      summary: Get the rules in force, as a settings file
      description: Until the first apply, the issuers and gateways are those of the replica that answers.
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [rules]
                properties:
                  rules: {type: string, description: TOML.}
                  applied_at: {type: string, format: date-time}
                  applied_by: {type: string}
        default: {$ref: '#/components/responses/Error'}
    put:
      tags: [Fleet]
      summary: Put issuers, gateways' rules and scopes in force on every replica
      description: >-
        The first apply gets 409 Unacknowledged, and changes nothing, unless every replica acknowledges it. Of two first
        applies at once, one may get 409 ConcurrentModification.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [rules]
              properties:
                rules: {type: string, description: 'TOML of at most 512 KiB, with only the keys that are applied.'}
                dry_run: {type: boolean}
                assume_stopped: {type: boolean, description: Lets the first apply go on without the replicas that hold no lease.}
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [first, changes]
                properties:
                  first: {type: boolean, description: 'No rules had been applied, so the changes are from the file of the replica that answered.'}
                  changes:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      required: [subject, kind]
                      properties:
                        subject: {type: string}
                        kind: {type: string, enum: [added, changed, removed]}
                        before: {type: array, items: {type: string}}
                        after: {type: array, items: {type: string}}
                  warnings: {type: array, items: {type: string}, description: 'Scopes and gateways that the file leaves out.'}
                  faults: {type: array, items: {type: string}, description: 'What a replica cannot use of the rules that are now in force.'}
        default: {$ref: '#/components/responses/Error'}
  /management/explain:
    post:
      tags: [Decisions]
      summary: Say what a gateway makes of a request, and why
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [method, path]
              properties:
                gateway: {type: string, description: It may be left out if there is only one.}
                method: {type: string}
                path: {type: string, description: 'It may have a query. A whole URL also gives the host, and whether TLS is used.'}
                token: {type: string}
                principal: {type: string, description: 'In place of a token: an ARN, a user''s name, role/NAME or service-account/NAME.'}
                source_ip: {type: string, description: 'Without it, the address is in doubt.'}
      responses:
        '200':
          description: OK, whatever the decision
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [gateway, routes, decision, status, reason]
                properties:
                  gateway: {type: string}
                  routes:
                    type: array
                    description: The route of each reading of the request.
                    items: {type: object, additionalProperties: false, required: [match, needs], properties: {match: {type: string}, needs: {type: string}}}
                  principal: {type: string}
                  decision: {type: string, enum: [allow, deny, unauthenticated, unavailable]}
                  status: {type: integer, description: What the client would get.}
                  code: {type: string}
                  reason: {type: string}
                  statement: {type: string, description: 'The policy statement that decided, as JSON text.'}
        default: {$ref: '#/components/responses/Error'}
  /management/lost-changes:
    get:
      tags: [Fleet]
      summary: List what a failover or a restore lost, and the revocations that were replayed
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Losses'}}
        default: {$ref: '#/components/responses/Error'}
  /management/cluster/declare-dead:
    post:
      tags: [Fleet]
      summary: Stop waiting for the processes that hold up writes
      description: >-
        Takes the operator's word that every process without a lease is dead. It does nothing unless the cluster has hold_ups.
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema: {type: object, additionalProperties: false, required: [replicas], properties: {replicas: {type: array, items: {type: string}}}}
        default: {$ref: '#/components/responses/Error'}
  /management/lost-changes/accept:
    post:
      tags: [Fleet]
      summary: Take every lost change off the list
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema: {type: object, additionalProperties: false, required: [accepted], properties: {accepted: {type: integer}}}
        default: {$ref: '#/components/responses/Error'}
  /management/cache/invalidate:
    post:
      tags: [Fleet]
      summary: Drop cached entries on every replica
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/Invalidation'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Invalidated'}}
        default: {$ref: '#/components/responses/Error'}
  /management/audit:
    get:
      tags: [Fleet]
      summary: List the audit trail, newest first
      description: >-
        A page has 100 entries by default and at most 1,000. While more is true, pass the last id as before.
      parameters:
        - {name: account_id, in: query, schema: {type: string}, description: 'Or default. 404 if there is no such account and no entry of one.'}
        - {name: credential, in: query, schema: {type: string}}
        - {name: include, in: query, schema: {type: string, enum: [descendants]}, description: Also the credentials that descend from that one.}
        - {name: actor, in: query, schema: {type: string}}
        - {name: action, in: query, schema: {type: string}}
        - {name: since, in: query, schema: {type: string}, description: 'An RFC 3339 time, a date, or an age such as 12h or 7d.'}
        - {name: until, in: query, schema: {type: string}, description: 'Like since, but not included.'}
        - {name: before, in: query, schema: {type: integer}}
        - {name: limit, in: query, schema: {type: integer}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/AuditPage'}}
        default: {$ref: '#/components/responses/Error'}
  /management/access-keys/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      tags: [Accounts]
      summary: Show whose an access key is, and what it and its descendants did
      description: Here and in the revocation, id may also be a service token's jti or a service account's identity_id.
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/KeyReport'}}
        default: {$ref: '#/components/responses/Error'}
  /management/access-keys/{id}/revoke:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Accounts]
      summary: Deactivate an access key or end a temporary credential, and end the sessions that it obtained
      requestBody:
        required: false
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                descendants: {type: boolean, description: Also end every credential that descends from it.}
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                oneOf:
                  - {$ref: '#/components/schemas/KeyReport'}
                  - {type: object, additionalProperties: false, required: [announced], properties: {announced: {$ref: '#/components/schemas/Announced'}}}
        default: {$ref: '#/components/responses/Error'}
  /management/accounts:
    post:
      tags: [Accounts]
      summary: Create an account, its user admin and a key
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/NewAccount'}}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/AdminKey'}}
        default: {$ref: '#/components/responses/Error'}
    get:
      tags: [Accounts]
      summary: List the accounts
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/Account'}}
        default: {$ref: '#/components/responses/Error'}
  /management/accounts/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      tags: [Accounts]
      summary: Delete an account and everything in it
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /management/accounts/{id}/default:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    put:
      tags: [Accounts]
      summary: Make the account the one that applies where none is named
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /management/accounts/{id}/admin-key:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Accounts]
      summary: Restore the user admin's full access and give it a new key
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/AdminKey'}}
        default: {$ref: '#/components/responses/Error'}
  /management/accounts/{id}/access-keys:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Accounts]
      summary: Import an existing access key
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/KeyImport'}}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/ImportedKey'}}
        default: {$ref: '#/components/responses/Error'}
  /management/operators:
    post:
      tags: [Accounts]
      summary: Create an operator
      security:
        - {operator: []}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [name, password]
              properties:
                name: {type: string, description: '1 to 64 letters, digits and _+=,.@-'}
                password: {$ref: '#/components/schemas/Password/properties/password'}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/Operator'}}
        default: {$ref: '#/components/responses/Error'}
    get:
      tags: [Accounts]
      summary: List the operators
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/Operator'}}
        default: {$ref: '#/components/responses/Error'}
  /management/operators/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      tags: [Accounts]
      summary: Delete an operator and end its console sessions; the last one gets 409
      security:
        - {operator: []}
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /management/operators/{name}/password:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    put:
      tags: [Accounts]
      summary: Change an operator's password
      security:
        - {operator: []}
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/Password'}}
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /service-accounts:
    post:
      tags: [Tokens]
      summary: Create a service account and its first token
      description: >-
        This route, those under it and DELETE /tokens/{jti} also take a token whose scope issues others. It reaches only the
        service accounts of those scopes, in its own account and with its own metadata. Any other gets 403.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/NewServiceAccount'}}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/IssuedToken'}}
        default: {$ref: '#/components/responses/Error'}
    get:
      tags: [Tokens]
      summary: List the service accounts
      description: >-
        With include=revoked,executions it also lists those that are revoked, and those of executions.
      parameters:
        - {name: include, in: query, schema: {type: string}}
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/ServiceAccount'}}
        default: {$ref: '#/components/responses/Error'}
  /service-accounts/{identity_id}:
    parameters:
      - {name: identity_id, in: path, required: true, schema: {type: string}}
    get:
      tags: [Tokens]
      summary: Show a service account and its tokens
      description: >-
        It shows the newest 1,000 tokens. Here and in the other routes, identity_id may also be the name.
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/ServiceAccount'}}
        default: {$ref: '#/components/responses/Error'}
    delete:
      tags: [Tokens]
      summary: Revoke a service account and every token it ever had
      description: >-
        This includes the execution tokens that it issued. Every revocation records who, when and why, and repeating one
        keeps the first record.
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenRevocation'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Revoked'}}
        default: {$ref: '#/components/responses/Error'}
  /service-accounts/{identity_id}/tokens:
    parameters:
      - {name: identity_id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Tokens]
      summary: Issue one more token
      description: >-
        The token begins a lineage of its own, so revoking another token does not revoke it.
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/IssuedToken'}}
        default: {$ref: '#/components/responses/Error'}
  /service-accounts/{identity_id}/rotate:
    parameters:
      - {name: identity_id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Tokens]
      summary: Issue a new token, and end the others after an overlap
      description: The older tokens cannot be refreshed meanwhile. An overlap of 0 revokes them.
      requestBody:
        required: false
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                overlap_seconds: {type: integer, minimum: 0, maximum: 31536000, default: 3600}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/IssuedToken'}}
        default: {$ref: '#/components/responses/Error'}
  /tokens/{jti}:
    parameters:
      - {name: jti, in: path, required: true, schema: {type: string}}
    delete:
      tags: [Tokens]
      summary: Revoke a token and those refreshed from it
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/TokenRevocation'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Revoked'}}
        default: {$ref: '#/components/responses/Error'}
  /management/oidc/revocations:
    post:
      tags: [Tokens]
      summary: Refuse a provider's tokens issued until now, and end their role sessions
      description: >-
        Give exactly one of subject, session_id and client_id.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [issuer]
              properties:
                issuer: {type: string}
                subject: {type: string}
                session_id: {type: string}
                client_id: {type: string}
                reason: {type: string}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/OIDCRevocation'}}
        default: {$ref: '#/components/responses/Error'}
    get:
      tags: [Tokens]
      summary: List the revocations of OIDC tokens, newest first
      description: >-
        A page has 100 entries by default and at most 1,000. For the next page, pass the last id as before.
      parameters:
        - {name: issuer, in: query, schema: {type: string}}
        - {name: value, in: query, schema: {type: string}}
        - {name: before, in: query, schema: {type: integer}}
        - {name: limit, in: query, schema: {type: integer}}
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/OIDCRevocation'}}
        default: {$ref: '#/components/responses/Error'}
  /management/oidc/revocations/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      tags: [Tokens]
      summary: Lift a revocation, so that the tokens that it names pass again
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/OIDCRevocation'}}
        default: {$ref: '#/components/responses/Error'}
  /oidc/backchannel-logout:
    post:
      tags: [Tokens]
      summary: Take a provider's logout token (OpenID Connect Back-Channel Logout)
      security: []
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {type: object, required: [logout_token], properties: {logout_token: {type: string}}}
      responses:
        '200': {description: 'In force on every replica. A replay revokes nothing more.'}
        default: {$ref: '#/components/responses/OAuthError'}
  /oauth/revoke:
    post:
      tags: [Tokens]
      summary: Revoke a token, as its holder (RFC 7009)
      security: []
      requestBody: {$ref: '#/components/requestBodies/TokenForm'}
      responses:
        '200': {description: 'In force on every replica, or the token is not valid and cannot become so.'}
        default: {$ref: '#/components/responses/OAuthError'}
  /oauth/introspect:
    post:
      tags: [Tokens]
      summary: Say whether a token is active (RFC 7662)
      description: For an operator, or a service token whose scope names lockstep:IntrospectToken.
      requestBody: {$ref: '#/components/requestBodies/TokenForm'}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Introspection'}}
        default: {$ref: '#/components/responses/OAuthError'}
  /auth/refresh:
    post:
      tags: [Tokens]
      summary: Get a new token like the one presented
      description: >-
        It has the same scope, metadata and lifetime. The scope must allow refreshing.
      security:
        - {token: []}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/IssuedToken'}}
        default: {$ref: '#/components/responses/Error'}
  /executions/{execution_id}/tokens:
    parameters:
      - {name: execution_id, in: path, required: true, schema: {type: string}}
    post:
      tags: [Tokens]
      summary: Issue an execution token, as an executor
      description: >-
        The token lives for timeout_seconds, but at most 60 minutes. An executor is a service account of scope executor,
        or of a scope of your own that allows lockstep:IssueExecutionToken and lockstep:EndExecution. An IAM user's
        policies cannot make one.
      security:
        - {token: []}
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/NewExecutionToken'}}
      responses:
        '201':
          description: Created
          content:
            application/json: {schema: {$ref: '#/components/schemas/IssuedToken'}}
        default: {$ref: '#/components/responses/Error'}
  /executions/{execution_id}:
    parameters:
      - {name: execution_id, in: path, required: true, schema: {type: string}}
    delete:
      tags: [Tokens]
      summary: End an execution and revoke its tokens
      description: >-
        An executor can end only its own executions. An operator can end any, and may give account_id.
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/ExecutionEnd'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Revoked'}}
        default: {$ref: '#/components/responses/Error'}
  /management/policies/review:
    get:
      tags: [Fleet]
      summary: List what needs a look in the stored policies
      description: '`lockstep policy review --help` explains the levels.'
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [documents, findings]
                properties:
                  documents: {type: integer, description: How many were read.}
                  findings:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      required: [kind, holder, level, message]
                      properties:
                        kind: {type: string, enum: [managed, inline, trust, scope]}
                        holder: {type: string, description: An ARN or a scope's name.}
                        name: {type: string, description: A version or an inline policy's name.}
                        level: {type: string, enum: [refused, warning]}
                        message: {type: string}
        default: {$ref: '#/components/responses/Error'}
  /management/token-scopes:
    get:
      tags: [Tokens]
      summary: List the scopes
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/TokenScope'}}
        default: {$ref: '#/components/responses/Error'}
  /management/token-scopes/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    put:
      tags: [Tokens]
      summary: Add or change a scope
      description: >-
        The policy, of at most 10 KiB, applies to existing tokens at once. It sees the keys lockstep:scope,
        lockstep:serviceaccount and lockstep:metadata/KEY.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/ScopeDefinition'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/TokenScope'}}
        default: {$ref: '#/components/responses/Error'}
    delete:
      tags: [Tokens]
      summary: Delete a scope
      description: >-
        Its service accounts must have been revoked, and no other scope may issue it.
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /management/signing-keys:
    get:
      tags: [Tokens]
      summary: List the signing keys
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/SigningKey'}}
        default: {$ref: '#/components/responses/Error'}
  /management/signing-keys/rotate:
    post:
      tags: [Tokens]
      summary: Replace the signing key
      requestBody:
        required: false
        content:
          application/json: {schema: {$ref: '#/components/schemas/Rotation'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Rotated'}}
        default: {$ref: '#/components/responses/Error'}
  /.well-known/jwks.json:
    get:
      tags: [Tokens]
      summary: The public signing keys
      security: []
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/KeySet'}}
        default: {$ref: '#/components/responses/Error'}
  /management/connections:
    get:
      tags: [Connections]
      summary: List the connections
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/Connection'}}
        default: {$ref: '#/components/responses/Error'}
  /management/connections/{kind}/{name}:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    put:
      tags: [Connections]
      summary: Create or replace a connection
      description: >-
        Kind and name are each 1 to 128 letters, digits and -_.@+, starting with a letter or digit. The call does not
        wait for the provider.

        Changing grant, token_url or client_id deletes the token. New scopes take effect at once for client credentials,
        and at the next connect otherwise. Saving a failing connection, even unchanged, closes its breaker and tries
        again.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: '#/components/schemas/ConnectionDefinition'}}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Connection'}}
        default: {$ref: '#/components/responses/Error'}
    get:
      tags: [Connections]
      summary: Show a connection
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Connection'}}
        default: {$ref: '#/components/responses/Error'}
    delete:
      tags: [Connections]
      summary: Delete a connection and its token
      description: >-
        The provider is not told, so tokens already handed out work until they expire.
      responses:
        '204':
          description: Done
        default: {$ref: '#/components/responses/Error'}
  /management/connections/{kind}/{name}/connect:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      tags: [Connections]
      summary: Begin an authorization-code flow
      description: >-
        The flow uses PKCE (S256) unless no_pkce is set. Its state works once, on any replica, for ten minutes by
        default. An earlier grant is replaced when the flow completes. The redirect URI is /oauth/callback under
        external_url or, without one, on the host that this request came in on.
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Consent'}}
        default: {$ref: '#/components/responses/Error'}
  /management/connections/{kind}/{name}/refresh:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      tags: [Connections]
      summary: Replace the token, and return once the new one is in force everywhere
      description: >-
        Neither the breaker nor a cooldown holds it back. RefreshFailed (503) has the provider's failure, NotConnected
        (409) means that there is no grant or that it has just ended, and TokenUnchanged (409) that the provider gave
        the same token again or that there is no refresh token.
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/Connection'}}
        default: {$ref: '#/components/responses/Error'}
  /management/connections/{kind}/{name}/events:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      tags: [Connections]
      summary: List a connection's history, newest first
      description: >-
        The limit is 100 by default and capped at 1,000, and since is inclusive. Old events are pruned daily, first a
        day after a replica starts.
      parameters:
        - {name: limit, in: query, schema: {type: integer}}
        - {name: since, in: query, schema: {type: string, format: date-time}}
      responses:
        '200':
          description: OK
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [data]
                properties:
                  data: {type: array, items: {$ref: '#/components/schemas/Event'}}
        default: {$ref: '#/components/responses/Error'}
  /oauth/callback:
    get:
      tags: [Connections]
      summary: Complete a flow, on any replica
      security: []
      parameters:
        - {name: state, in: query, schema: {type: string}}
        - {name: code, in: query, schema: {type: string}}
        - {name: iss, in: query, schema: {type: string}}
        - {name: error, in: query, schema: {type: string}}
      responses:
        '200':
          description: OK
          content:
            text/html: {schema: {type: string}}
        default: {$ref: '#/components/responses/Error'}
  /v1/connections/{kind}/{name}/refused:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      tags: [Connections]
      summary: Report a token that an upstream refused, and get the one to use
      description: >-
        Callers and errors are those of the token route. The answer is the same token during the cooldown, or if the
        provider has no other.
      security:
        - {operator: []}
        - {token: []}
        - {sigv4: []}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              required: [access_token]
              properties:
                access_token: {type: string}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/AccessToken'}}
        default: {$ref: '#/components/responses/Error'}
  /v1/connections/{kind}/{name}/token:
    parameters:
      - {name: kind, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      tags: [Connections]
      summary: Get the access token, as an operator or with lockstep:UseConnection
      description: >-
        AccessDenied (403) also answers for a connection of another account, and NoSuchEntity (404) for one that does
        not exist. NotConnected (409) means that it was never authorized or that its grant has ended; its history says
        which. RefreshFailed (503) means that the token has expired and the provider gives no new one; the message has
        the cause.
      security:
        - {operator: []}
        - {token: []}
        - {sigv4: []}
      responses:
        '200':
          description: OK
          content:
            application/json: {schema: {$ref: '#/components/schemas/AccessToken'}}
        default: {$ref: '#/components/responses/Error'}
components:
  securitySchemes:
    operator: {type: http, scheme: basic}
    token: {type: http, scheme: bearer, bearerFormat: JWT}
    sigv4:
      type: apiKey
      in: header
      name: Authorization
      description: AWS Signature Version 4
  requestBodies:
    TokenForm:
      required: true
      content:
        application/x-www-form-urlencoded:
          schema: {type: object, required: [token], properties: {token: {type: string}}}
  responses:
    OAuthError:
      description: 400 refused, 401 no valid credential, 403 not allowed, 503 cannot tell or unconfirmed, so try again
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [error, error_description]
            properties:
              error: {type: string, enum: [invalid_request, invalid_client, invalid_token, insufficient_scope, temporarily_unavailable]}
              error_description: {type: string}
    Error:
      description: 400 bad input, 401 no valid credential, 403 not allowed, 404 no such thing, 409 conflict, 413 too large, 429 throttled,
        503 cannot tell or unconfirmed
      content:
        application/json: {schema: {$ref: '#/components/schemas/Error'}}
  schemas:
    Error:
      type: object
      description: >-
        ValidationError (400) is bad input, which the message names; nothing changed.

        ServiceUnavailable (503) means that the replica cannot tell, so try another.

        ChangeLost (503) means that a failover or a restore took the change back before it was confirmed, and
        CommitUnknown (503) that the change may or may not have been made.

        CommittedButUnconfirmed (503) means that the change is made, but may be served stale for one lease or, with
        witnesses, one grace. If a replica holds it up, the message names that replica and the longest that it can take.
        POST /management/cache/confirm waits again.
      additionalProperties: false
      required: [error, message]
      properties:
        error: {type: string}
        message: {type: string}
        result: {type: object, description: 'With CommittedButUnconfirmed, the reply of a call that made a secret.'}
    Health:
      type: object
      additionalProperties: false
      required: [status]
      properties:
        status: {type: string}
    Strings:
      oneOf:
        - {type: string}
        - {type: array, items: {type: string}}
    AuthorizeRequest:
      type: object
      additionalProperties: false
      required: [method, url, action, resource]
      properties:
        method: {type: string}
        url: {type: string, description: 'Exactly as it arrived.'}
        headers:
          type: object
          additionalProperties: {$ref: '#/components/schemas/Strings'}
          description: >-
            All of its headers. A repeated header is a list.
        action: {type: string, description: 'At most 256 bytes.'}
        resource: {type: string, description: 'At most 2,048 bytes.'}
        body_sha256:
          type: string
          description: >-
            Hash the body yourself; do not copy the client's claim. Without it, a signed request that may have a body
            is refused.
        allow_unsigned_payload:
          type: boolean
          description: Accepts a signature over UNSIGNED-PAYLOAD although there is a body, and a body with no body_sha256.
        source_ip:
          type: string
          description: >-
            It gives aws:SourceIp, and is checked against a token's ip_whitelist. Without it the address is in doubt.
        account_id: {type: string, description: 'Whose service this is. If empty, the default account.'}
        service: {type: string, description: 'The SigV4 signing name. Default: the action''s prefix.'}
        issuers: {type: array, items: {type: string}, description: 'Whose OIDC tokens pass. It is required if several issuers list the audience.'}
        audience:
          type: array
          items: {type: string}
          description: 'An OIDC token must be meant for one of these. It is required if the issuers list several besides sts.amazonaws.com.'
        context:
          type: object
          additionalProperties: {$ref: '#/components/schemas/Strings'}
          description: Up to 256 more condition keys. Those that describe the principal are refused.
    Decision:
      type: object
      additionalProperties: false
      required: [decision, reason]
      properties:
        decision: {type: string, enum: [allow, deny, unauthenticated, unavailable]}
        reason: {type: string}
        principal: {$ref: '#/components/schemas/Principal'}
        error: {type: string}
        message: {type: string}
    Principal:
      type: object
      additionalProperties: false
      required: [type, id, name]
      properties:
        type: {type: string, enum: [user, assumed_role, federated_user, operator, service_account, oidc]}
        account_id: {type: string}
        id: {type: string}
        name: {type: string}
        arn: {type: string}
        scope: {type: string}
        permissions: {type: array, items: {type: string}}
    Cluster:
      type: object
      additionalProperties: false
      required: [replicas, self]
      properties:
        replicas: {type: array, items: {$ref: '#/components/schemas/Replica'}}
        self: {$ref: '#/components/schemas/ReplicaStatus'}
        rule_faults: {type: array, items: {type: string}, description: Where the replicas do not all decide by the same rules.}
        hold_ups:
          type: array
          description: The processes without a lease for which writes must wait a whole grace.
          items: {type: object, additionalProperties: false, properties: {replica: {type: string}, last_seen: {type: string, format: date-time}, seconds_left: {type: integer}}}
        roster_error: {type: string, description: 'Why Postgres could not be read. Then replicas is empty, and only self tells anything.'}
    Replica:
      type: object
      additionalProperties: false
      required: [id, listener]
      properties:
        id: {type: string}
        address: {type: string}
        version: {type: string}
        self: {type: boolean}
        joined_at: {type: string, format: date-time}
        lease_ns: {type: integer}
        lease_left_ns: {type: integer}
        grace_left_ns: {type: integer, description: Left out for a replica without a grace.}
        silent: {type: boolean, description: 'Its lease has ended, and it may be serving on vouches.'}
        witness: {type: boolean}
        unreachable_witnesses: {type: string, description: 'The witnesses that hold a lease and that its requests do not reach, with the causes.'}
        notices: {type: integer, description: The revocations that it enforces from memory until they are stored and confirmed.}
        witness_problem: {$ref: '#/components/schemas/WitnessProblem'}
        lost_watches: {type: string, description: The watched tables whose writes may go unseen.}
        lost_changes: {type: integer, description: The lost transactions that nobody has accepted.}
        class_flushes: {$ref: '#/components/schemas/ClassFlushes'}
        lag_ns: {type: integer}
        listener: {type: string, enum: [connecting, listening, silent, down, closed]}
        listener_cause: {type: string}
        propagation_ns: {type: integer}
        reconnects: {type: object, additionalProperties: {type: integer}}
        catch_ups: {type: integer}
        flushes: {type: object, additionalProperties: {type: integer}}
        caches: {$ref: '#/components/schemas/CacheUsage'}
    ReplicaStatus:
      type: object
      additionalProperties: false
      required: [id, leased, listener]
      properties:
        id: {type: string}
        address: {type: string}
        version: {type: string}
        leased: {type: boolean, description: 'It answers from memory, by its lease or on vouches.'}
        lease_ns: {type: integer}
        lease_left_ns: {type: integer}
        epoch: {type: string}
        sync_error: {type: string}
        quorum: {$ref: '#/components/schemas/Quorum'}
        unreachable_witnesses: {type: string}
        notices: {type: integer}
        witness_problem: {$ref: '#/components/schemas/WitnessProblem'}
        lost_watches: {type: string, description: The watched tables whose writes may go unseen.}
        lost_changes: {type: integer, description: The lost transactions that nobody has accepted.}
        class_flushes: {$ref: '#/components/schemas/ClassFlushes'}
        lost: {type: array, items: {type: object}, description: The time and the first tags of the latest hundred of lost_changes.}
        listener: {type: string, enum: [connecting, listening, silent, down, closed]}
        listener_cause: {type: string}
        propagation_ns: {type: integer}
        reconnects: {type: object, additionalProperties: {type: integer}}
        catch_ups: {type: integer}
        flushes: {type: object, additionalProperties: {type: integer}}
        caches: {$ref: '#/components/schemas/CacheUsage'}
    ClassFlushes:
      type: array
      description: The 32 classes of tags that were flushed last, the latest first.
      items:
        type: object
        additionalProperties: false
        properties:
          class: {type: string}
          tables: {type: string, description: The watched tables that log tags of the class.}
          count: {type: integer}
    WitnessProblem:
      type: string
      description: Why the replica's list of witnesses, or its lack of one, is not the fleet's. It then has no grace.
    Quorum:
      type: object
      additionalProperties: false
      description: A replica's view of its witnesses. Left out without a list.
      required: [on_vouches, grace_left_ns, grace_ns, spare, witnesses]
      properties:
        on_vouches: {type: boolean, description: It answers from memory without a lease.}
        grace_left_ns: {type: integer, description: 'For how much longer it could, if Postgres never answered again.'}
        grace_ns: {type: integer}
        spare: {type: integer, description: How many more witnesses the fleet can lose. Negative without a majority.}
        witnesses:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [url, state]
            properties:
              url: {type: string}
              state: {type: string, enum: [ready, settling, absent, vouching, refusing, unreachable]}
              cause: {type: string}
    CacheUsage:
      type: object
      additionalProperties: false
      description: All zero for a replica that has yet to report.
      properties:
        bytes: {type: integer, description: An estimate for all the caches together.}
        max_bytes: {type: integer}
        entries: {type: integer}
        preloading: {type: boolean, description: 'The caches are being filled, at the start or after a flush.'}
        preloaded: {type: integer, description: 'Entries that the preload holds; a user with one key is two.'}
        left_out: {type: integer, description: Entries that do not fit the memory budget. Zero means that everything fits.}
        late: {type: boolean, description: Renewing the caches takes longer than their TTL.}
        cold: {type: boolean, description: 'The first preload has not ended, or a flush has left less than half of it.'}
        verified: {type: integer, description: Entries that were compared with the database.}
        stale: {type: integer, description: Those of them that had changed although no trigger had said so.}
    CacheMetrics:
      type: object
      additionalProperties: false
      required: [credential, table_key_info, authz]
      properties:
        credential: {$ref: '#/components/schemas/CacheStats'}
        table_key_info: {$ref: '#/components/schemas/CacheStats'}
        authz: {type: object, additionalProperties: {$ref: '#/components/schemas/CacheStats'}}
    CacheStats:
      type: object
      additionalProperties: false
      required: [hits, stale_hits, misses, negative_hits, refresh_success, refresh_failure, refresh_skipped_inflight, refresh_dropped_epoch,
        invalidations, entry_count, pass_through]
      properties:
        hits: {type: integer}
        stale_hits: {type: integer}
        misses: {type: integer}
        negative_hits: {type: integer}
        refresh_success: {type: integer}
        refresh_failure: {type: integer}
        refresh_skipped_inflight: {type: integer}
        refresh_dropped_epoch: {type: integer}
        invalidations: {type: integer}
        entry_count: {type: integer}
        pass_through: {type: boolean}
        verified: {type: integer, description: Entries that were compared with the database.}
        missed_writes: {type: integer, description: Those of them that had changed although no trigger had said so.}
    Losses:
      type: object
      description: Each list has the newest thousand of its total.
      additionalProperties: false
      required: [changes, replayed]
      properties:
        changes:
          type: object
          description: The lost transactions that nobody has accepted.
          properties:
            total: {type: integer}
            data:
              type: array
              items:
                type: object
                properties:
                  logged_at: {type: string, format: date-time}
                  touched: {type: array, items: {type: string}}
        replayed:
          type: object
          description: The revocations that replicas have written again in the last week.
          properties:
            total: {type: integer}
            data:
              type: array
              items:
                type: object
                properties:
                  kind: {type: string, enum: [access_key, session, console_session, service_token, service_account, oidc, operator, password]}
                  change: {type: string, enum: [deleted, revoked, reactivated]}
                  subject: {type: string}
                  recorded_at: {type: string, format: date-time}
                  replayed_at: {type: string, format: date-time}
                  had_effect: {type: boolean}
                  outcome: {type: string}
    Confirmation:
      type: object
      additionalProperties: false
      required: [confirmed]
      properties:
        confirmed: {type: boolean}
    Invalidation:
      type: object
      additionalProperties: false
      required: [scope]
      properties:
        scope:
          type: string
          enum: [all, account, credential, user, role, group_members, table_key_info, resource_tags, jwks]
        selectors: {$ref: '#/components/schemas/Selectors'}
        confirm: {type: boolean, description: Must be true for the scope all.}
    Selectors:
      type: object
      description: A scope needs all of its selectors and takes no others. Each has at most 2,048 bytes.
      additionalProperties: false
      properties:
        account_id: {type: string}
        access_key_id: {type: string}
        user_name: {type: string}
        user_names: {type: array, items: {type: string}, description: 'At most 1,000.'}
        role_name: {type: string}
        table_name: {type: string}
        arn: {type: string}
        issuer: {type: string}
    Invalidated:
      type: object
      additionalProperties: false
      required: [scope, invalidated]
      properties:
        scope: {type: string}
        invalidated: {type: array, items: {type: string}, description: The names of the caches touched.}
    Operator:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {type: string}
        created_at: {type: string, format: date-time}
    Key:
      type: object
      additionalProperties: false
      required: [access_key_id, state]
      properties:
        access_key_id: {type: string}
        owner: {type: string, description: An ARN.}
        state: {type: string, enum: [Active, Inactive, Expired, Revoked, Deleted]}
        identity_id: {type: string, description: Set for a service account and for its tokens.}
        parent_id: {type: string, description: The credential that made or obtained it.}
        created_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
        last_used_at: {type: string, format: date-time}
    Keys:
      type: object
      additionalProperties: false
      required: [data, total]
      properties:
        data: {type: array, items: {$ref: '#/components/schemas/Key'}}
        total: {type: integer}
    Activities:
      type: object
      additionalProperties: false
      required: [data, total]
      properties:
        total: {type: integer}
        data:
          type: array
          items:
            type: object
            additionalProperties: false
            required: [name, actions, count, last_at]
            properties:
              name: {type: string}
              actions: {type: array, items: {type: string}}
              count: {type: integer}
              last_at: {type: string, format: date-time}
    KeyReport:
      type: object
      description: >-
        Each list holds at most 1,000 of its total. Active descendants come first. changed is the targets of changes
        other than issuing a credential. untraced is those of the owners who have audit entries that name no credential.
        Only a revocation has ended.
      additionalProperties: false
      required: [key, descendants, changes, changed, untraced]
      properties:
        key: {$ref: '#/components/schemas/Key'}
        ended: {$ref: '#/components/schemas/Keys'}
        descendants: {$ref: '#/components/schemas/Keys'}
        changes: {$ref: '#/components/schemas/AuditPage'}
        changed: {$ref: '#/components/schemas/Activities'}
        untraced: {$ref: '#/components/schemas/Activities'}
    AuditPage:
      type: object
      additionalProperties: false
      required: [data, more]
      properties:
        data: {type: array, items: {$ref: '#/components/schemas/AuditEntry'}}
        more: {type: boolean, description: Older entries match too.}
    AuditEntry:
      type: object
      additionalProperties: false
      required: [id, occurred_at, actor, action]
      properties:
        id: {type: integer}
        occurred_at: {type: string, format: date-time}
        actor: {type: string}
        credential: {type: string, description: 'An access key id, a jti, basic:NAME for a password, console:… for a session, or token:no-jti.'}
        source_ip: {type: string}
        action: {type: string}
        account_id: {type: string}
        target: {type: string}
        detail: {type: object, additionalProperties: {type: string}}
    NewAccount:
      type: object
      additionalProperties: false
      properties:
        account_id: {type: string, description: '12 digits. Default: random.'}
        name: {type: string}
    Account:
      type: object
      additionalProperties: false
      required: [account_id, name, created_at]
      properties:
        account_id: {type: string}
        name: {type: string}
        created_at: {type: string, format: date-time}
        default: {type: boolean, description: Present on the account that applies where none is named.}
    AdminKey:
      type: object
      description: The secret is shown once.
      additionalProperties: false
      required: [account_id, name, user_name, access_key_id, secret_access_key]
      properties:
        account_id: {type: string}
        name: {type: string}
        user_name: {type: string}
        access_key_id: {type: string}
        secret_access_key: {type: string}
    KeyImport:
      type: object
      additionalProperties: false
      required: [user_name, access_key_id, secret_access_key]
      properties:
        user_name: {type: string}
        access_key_id: {type: string}
        secret_access_key: {type: string}
    ImportedKey:
      type: object
      additionalProperties: false
      required: [account_id, user_name, access_key_id]
      properties:
        account_id: {type: string}
        user_name: {type: string}
        access_key_id: {type: string}
    Password:
      type: object
      additionalProperties: false
      required: [password]
      properties:
        password: {type: string, description: At least 12 characters and at most 256 bytes.}
    NewServiceAccount:
      type: object
      additionalProperties: false
      required: [name, scope]
      properties:
        name:
          type: string
          description: >-
            1 to 128 letters, digits and _+=,.@:/-. It is unique across accounts, ignoring case, and free again once
            revoked.
        scope: {type: string}
        description: {type: string}
        ttl_days:
          type: number
          description: >-
            Each token's lifetime, unless ttl_seconds gives it. The default is the scope's, and one above the scope's
            limit is refused.
        ttl_seconds: {type: integer}
        metadata:
          type: object
          description: >-
            At most 4 KiB and 8 levels. Values match literally, so * is an asterisk. allowed_paths lists exact paths,
            whose query is ignored, and ip_whitelist addresses and CIDR ranges. A token that lacks the metadata its
            scope names is denied whatever depends on it, and comes with a warning.
        account_id: {type: string, description: 'The account with which it is deleted. Default: the one that init made.'}
    ServiceAccount:
      type: object
      description: >-
        Its principal is arn:aws:iam::ACCOUNT:service-account/NAME or, for the scope user, the ARN of that user, to
        whose unique id it is bound. An identity_id is never reused.
      additionalProperties: false
      required: [identity_id, account_id, name, scope]
      properties:
        identity_id: {type: string}
        account_id: {type: string}
        name: {type: string}
        scope: {type: string}
        description: {type: string}
        metadata: {type: object}
        ttl_seconds: {type: integer}
        user_id: {type: string}
        execution_id: {type: string}
        executor_id: {type: string}
        created_at: {type: string, format: date-time}
        created_by: {type: string}
        expires_at: {type: string, format: date-time, nullable: true}
        last_used_at: {type: string, format: date-time}
        revoked_at: {type: string, format: date-time}
        revoked_by: {type: string}
        reason: {type: string}
        tokens:
          type: array
          items: {$ref: '#/components/schemas/TokenRecord'}
          description: Only when one service account is asked for.
    TokenRecord:
      type: object
      additionalProperties: false
      required: [jti, identity_id]
      properties:
        jti: {type: string}
        identity_id: {type: string}
        parent_jti: {type: string}
        kid: {type: string}
        last_four: {type: string}
        issued_at: {type: string, format: date-time}
        expires_at: {type: string, format: date-time}
        rotated_at: {type: string, format: date-time}
        last_used_at: {type: string, format: date-time}
        revoked_at: {type: string, format: date-time}
        revoked_by: {type: string}
        reason: {type: string}
    IssuedToken:
      type: object
      description: >-
        The token is shown once; Lockstep keeps its jti and its last 4 characters. It is an ES256 JWT with the claims
        iss (external_url, or lockstep), sub (the name), jti, iat, exp, identity_id, identity_type, account_id, scope
        and metadata.
      additionalProperties: false
      required: [identity_id, name, scope, token, jti, expires_at]
      properties:
        identity_id: {type: string}
        name: {type: string}
        scope: {type: string}
        token: {type: string}
        jti: {type: string}
        expires_at: {type: string, format: date-time}
        warning: {type: string}
        older_tokens: {type: integer, description: 'After a rotation, how many tokens it ends.'}
        older_end_at: {type: string, format: date-time, description: 'After a rotation, when they end at the latest.'}
    TokenRevocation:
      type: object
      additionalProperties: false
      properties:
        reason: {type: string}
        descendants: {type: boolean, description: Also end the access keys and tokens that were made with the tokens. Only an operator may.}
    Announced:
      type: object
      description: >-
        The revocation could not be committed or confirmed, and is in force through the witnesses. Counts and lists
        beside it are then empty, and an OIDC revocation has the id 0.
      additionalProperties: false
      required: [stored]
      properties:
        stored: {type: boolean, description: 'If false, the replicas store it when Postgres is back.'}
        unrecognized: {type: boolean, description: The replica has no such credential in memory.}
        unreached_replicas: {type: array, items: {type: string}, description: They accept the credential only if they still reach Postgres.}
    Revoked:
      type: object
      additionalProperties: false
      required: [revoked_tokens]
      properties:
        revoked_tokens: {type: integer}
        keys_left: {$ref: '#/components/schemas/Keys'}
        announced: {$ref: '#/components/schemas/Announced'}
    OIDCRevocation:
      type: object
      additionalProperties: false
      required: [id, issuer, kind, value, issued_until, revoked_at]
      properties:
        id: {type: integer}
        issuer: {type: string}
        kind:
          type: string
          enum: [subject, session, client, sessionless, token]
          description: 'sessionless is the tokens without sid of the subject in value. For token, value is the SHA-256 of its claims.'
        value: {type: string}
        issued_until: {type: string, format: date-time, description: 'Tokens whose iat is no later, or missing, are refused.'}
        revoked_at: {type: string, format: date-time}
        revoked_by: {type: string}
        reason: {type: string}
        ended_sessions: {type: integer, description: Only in the answer to a revocation.}
        announced: {$ref: '#/components/schemas/Announced'}
    Introspection:
      type: object
      additionalProperties: false
      required: [active]
      properties:
        active: {type: boolean}
        token_type: {type: string}
        scope: {type: string, description: 'A service token''s scope, or an OIDC token''s permissions.'}
        iss: {type: string}
        sub: {type: string}
        aud: {type: array, items: {type: string}}
        client_id: {type: string}
        sid: {type: string}
        jti: {type: string}
        iat: {type: integer}
        nbf: {type: integer}
        exp: {type: integer}
        cnf: {type: object}
        metadata: {type: object}
        identity_type: {type: string, enum: [service_account, oidc]}
        identity_id: {type: string}
        account_id: {type: string}
    NewExecutionToken:
      type: object
      additionalProperties: false
      properties:
        timeout_seconds: {type: integer}
        metadata: {type: object}
    ExecutionEnd:
      type: object
      additionalProperties: false
      properties:
        reason: {type: string}
        account_id: {type: string}
    ScopeDefinition:
      type: object
      description: What is left out stays as it is. A new scope needs policy or issues.
      additionalProperties: false
      properties:
        policy: {type: object}
        issues: {type: array, items: {type: string}, description: The scopes whose tokens its own may issue and revoke.}
        description: {type: string}
        default_ttl_days: {type: number}
        max_ttl_days: {type: number}
        refreshes: {type: boolean}
    TokenScope:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {type: string}
        description: {type: string}
        policy: {type: object}
        default_ttl_seconds: {type: integer}
        max_ttl_seconds: {type: integer}
        refreshes: {type: boolean}
        issues: {type: array, items: {type: string}}
        built_in: {type: boolean}
    SigningKey:
      type: object
      additionalProperties: false
      required: [kid, signs, created_at]
      properties:
        kid: {type: string}
        signs: {type: boolean}
        created_at: {type: string, format: date-time}
    Rotation:
      type: object
      additionalProperties: false
      properties:
        revoke_old: {type: boolean}
        reason: {type: string}
    Rotated:
      type: object
      additionalProperties: false
      required: [kid]
      properties:
        kid: {type: string}
        revoked_tokens: {type: integer}
    KeySet:
      type: object
      additionalProperties: false
      required: [keys]
      properties:
        keys: {type: array, items: {type: object}}
    ConnectionDefinition:
      type: object
      description: >-
        Every field is printable ASCII. A URL is https, or http to a loopback host, has no user or fragment, and takes
        up to 2,048 bytes. A query such as access_type=offline is kept.
      additionalProperties: false
      required: [grant, token_url, client_id]
      properties:
        grant: {type: string, enum: [authorization_code, client_credentials]}
        authorize_url: {type: string}
        token_url: {type: string}
        client_id: {type: string, description: 'Up to 2,048 bytes.'}
        client_auth:
          type: string
          enum: [basic, post]
          description: >-
            Whether the secret goes in the Authorization header (basic, the default) or in the form (post).
        issuer: {type: string, description: 'A callback must carry exactly this iss (RFC 9207). Default: none, or one that token_url lies under.'}
        no_pkce: {type: boolean, description: 'For a provider that refuses PKCE. It needs a client_secret.'}
        unescaped_basic: {type: boolean, description: 'The id and secret go in the Authorization header as they are.'}
        default_lifetime_seconds: {type: integer, description: 'Assumed of a token whose provider states none. Up to ten years.'}
        scopes: {type: array, items: {type: string}, description: 'Up to 100.'}
        token_params:
          type: object
          additionalProperties: {type: string}
          description: >-
            Up to 100 more parameters for token requests, such as audience. They are stored unsealed.
        account_id:
          type: string
          description: >-
            The account with which it is deleted. The default is the one it is in or, for a new connection, the one that
            init made.
        client_secret:
          type: string
          description: >-
            Up to 8,192 bytes; a public client has none. Left out, the stored secret stays unless token_url or client_id
            changes.
    Connection:
      type: object
      additionalProperties: false
      required: [kind, name, grant, token_url, client_id, status]
      properties:
        kind: {type: string}
        name: {type: string}
        grant: {type: string, enum: [authorization_code, client_credentials]}
        authorize_url: {type: string}
        token_url: {type: string}
        client_id: {type: string}
        client_auth: {type: string, enum: [basic, post]}
        issuer: {type: string}
        no_pkce: {type: boolean}
        unescaped_basic: {type: boolean}
        default_lifetime_seconds: {type: integer}
        scopes: {type: array, items: {type: string}}
        token_params: {type: object, additionalProperties: {type: string}}
        account_id: {type: string}
        arn: {type: string}
        has_client_secret: {type: boolean}
        status: {type: string, enum: [not_connected, pending, connected, failing]}
        granted_scope: {type: string}
        has_refresh_token: {type: boolean}
        expires_at: {type: string, format: date-time}
        refresh_expires_at: {type: string, format: date-time}
        next_refresh_at: {type: string, format: date-time}
        failures: {type: integer}
        breaker_open: {type: boolean}
        last_error: {type: string}
        created_at: {type: string, format: date-time}
        updated_at: {type: string, format: date-time}
    Consent:
      type: object
      additionalProperties: false
      required: [authorize_url, redirect_uri]
      properties:
        authorize_url: {type: string}
        redirect_uri: {type: string}
    Event:
      type: object
      description: >-
        Events outlive their connection. They never hold a token, a response body or an error_description.
      additionalProperties: false
      required: [id, occurred_at, connection_kind, connection_name, event_type, actor]
      properties:
        id: {type: integer}
        occurred_at: {type: string, format: date-time}
        connection_kind: {type: string}
        connection_name: {type: string}
        event_type:
          type: string
          description: >-
            connect_started and connect_completed mean that an operator began a flow, and that it ended with a grant.
            connect_failed ended without one; error_class says why.

            token_refused means that an upstream refused the token, outside a cooldown. The refresh's outcome follows,
            unless the reason is no_refresh_token.
            refresh_succeeded means that the provider's token is stored, which includes the first by client credentials.
            Its reason, if any, is same_token or zero_lifetime (not served; the provider is asked again).
            refresh_failed_transient keeps the grant. refresh_rotation_persistence_failed means that a rotated token
            could not be stored; the replica keeps it in memory, retries and logs at ERROR.

            refresh_failed_revoked (the provider rejected the grant), refresh_skipped_no_token (the access token expired
            with no refresh token) and refresh_skipped_expired (both tokens expired) are each followed by
            token_deleted_revoked, with a reason.

            token_deleted_admin has the reason connection_deleted, connection_redefined or account_deleted.
        actor:
          type: string
          description: >-
            The operator, system:background-refresh, system:tool-call for a refresh that a request caused,
            system:upstream-refusal or the principal that reported a refusal, or
            postgres:ROLE for an account deleted in SQL.
        idp_host: {type: string}
        detail: {$ref: '#/components/schemas/EventDetail'}
    EventDetail:
      type: object
      additionalProperties: false
      properties:
        scope: {type: string}
        has_refresh_token: {type: boolean}
        before: {$ref: '#/components/schemas/Expiries'}
        after: {$ref: '#/components/schemas/Expiries'}
        rotated: {type: boolean}
        duration_ms: {type: integer}
        error_code: {type: string}
        error_class: {type: string}
        reason: {type: string}
    Expiries:
      type: object
      additionalProperties: false
      properties:
        expires_at: {type: string, format: date-time}
        refresh_expires_at: {type: string, format: date-time}
    AccessToken:
      type: object
      additionalProperties: false
      required: [access_token]
      properties:
        access_token: {type: string}
        expires_at: {type: string, format: date-time}
