apiVersion: v1
kind: Service
metadata:
  name: lockstep
  labels:
    app.kubernetes.io/name: lockstep
spec:
  selector:
    app.kubernetes.io/name: lockstep
    app.kubernetes.io/component: replica
  ports:
    - name: http
      port: 8080
      targetPort: http
