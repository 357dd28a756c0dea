# A StatefulSet for its stable names: the first three pods are the witnesses.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: lockstep
spec:
  replicas: 3 # or more
  serviceName: lockstep-pods
  podManagementPolicy: Parallel # no pod waits for another to be ready
  # A new witness's address must reach DNS caches before the next one is replaced.
  minReadySeconds: 30
  selector:
    matchLabels:
      app.kubernetes.io/name: lockstep
      app.kubernetes.io/component: replica
  template:
    metadata:
      labels:
        app.kubernetes.io/name: lockstep
        app.kubernetes.io/component: replica
    spec:
      # A replica that is killed keeps its lease, and writes wait for it.
      terminationGracePeriodSeconds: 40
      serviceAccountName: lockstep
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: lockstep
                    app.kubernetes.io/component: replica
      containers:
        - name: lockstep
          image: lockstep
          args: [serve]
          ports:
            - {name: http, containerPort: 8080}
            - {name: gateway, containerPort: 9000}
          env:
            - {name: LOCKSTEP_CONFIG, value: /etc/lockstep/lockstep.toml}
            - {name: LOCKSTEP_DATABASE_URL_FILE, value: /run/secrets/lockstep/database-url}
            - {name: LOCKSTEP_MASTER_KEY_FILE, value: /run/secrets/lockstep/master-key}
            - name: LOCKSTEP_SPARE_MASTER_KEYS # present only while the master key is rotated
              valueFrom: {secretKeyRef: {name: lockstep, key: spare-master-keys, optional: true}}
            - name: LOCKSTEP_REPLICA_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: LOCKSTEP_ADVERTISE_URL, value: "http://$(LOCKSTEP_REPLICA_ID).lockstep-pods:8080"}
            - {name: LOCKSTEP_STATE_DIR, value: /var/lib/lockstep}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # Never /readyz: a restart does not bring Postgres back, and loses the caches.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          # It stands for the gateway's port too. That port's own check also fails for rules that
          # cannot be used, and would take the API that mends them out of service.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 2
          # No CPU limit: a throttled replica delays every confirmed write.
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 768Mi} # three times auth.cache.max_memory_mb
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/lockstep, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/lockstep, readOnly: true}
            - {name: state, mountPath: /var/lib/lockstep}
      volumes:
        # It outlives a container that is killed. A pod that is deleted stops cleanly.
        - name: state
          emptyDir: {sizeLimit: 1Mi}
        - name: config
          configMap: {name: lockstep}
        - name: secrets
          secret: {secretName: lockstep, defaultMode: 288} # 0440
