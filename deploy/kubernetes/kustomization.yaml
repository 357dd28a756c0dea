# Needs the Secret of secret.example.yaml. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - migrate.yaml
  - service-account.yaml
  - statefulset.yaml
  - service.yaml
  - gateway-service.yaml
  - headless-service.yaml
  - disruption-budget.yaml
configMapGenerator: # its name changes with its content, which rolls the replicas
  - name: lockstep
    files: [lockstep.toml]
images:
  - name: lockstep
    newName: registry.example.com/lockstep
    newTag: v0.1.0
