# Only for finding the metrics. SMFs and gNBs address each UPF directly.
apiVersion: v1
kind: Service
metadata:
  name: upf
  labels:
    app.kubernetes.io/name: upfront
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: upfront
  ports:
    - name: metrics
      port: 9090
      targetPort: metrics
