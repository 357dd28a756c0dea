apiVersion: batch/v1
kind: Job
metadata:
  name: lockstep-migrate
spec:
  # A Job cannot be changed, so it removes itself before the next release.
  ttlSecondsAfterFinished: 300
  template:
    metadata:
      labels:
        app.kubernetes.io/name: lockstep
        app.kubernetes.io/component: migrate
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migrate
          image: lockstep
          args: [migrate]
          env:
            - {name: LOCKSTEP_DATABASE_URL_FILE, value: /run/secrets/lockstep/database-url}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/lockstep, readOnly: true}
      volumes:
        - name: secrets
          secret:
            secretName: lockstep
            defaultMode: 288 # 0440
            items: # migrating needs no master key
              - {key: database-url, path: database-url}
