apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: upf
spec:
  # Makes job="upfront", which the alert rules expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: upfront
  endpoints:
    - port: metrics
      interval: 15s
      relabelings:
        # A UPF keeps its node, but not its pod's name or address.
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: instance
