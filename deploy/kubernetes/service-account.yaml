# It is bound to no role. Its token lets the replicas fetch the keys of the cluster's
# own OIDC issuer, which Kubernetes allows every service account.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lockstep
automountServiceAccountToken: true
