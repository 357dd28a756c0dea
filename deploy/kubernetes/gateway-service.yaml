# Send your service's clients here. A balancer that checks this port itself should
# ask for /.lockstep/readyz.
apiVersion: v1
kind: Service
metadata:
  name: lockstep-gateway
  labels:
    app.kubernetes.io/name: lockstep
spec:
  selector:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: replica
  ports:
    - name: gateway
      port: 9000
      targetPort: gateway
