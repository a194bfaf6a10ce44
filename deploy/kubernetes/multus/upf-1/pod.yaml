apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: upf
spec:
  template:
    metadata:
      annotations:
        # Fixed addresses let a new pod resume the sessions, whose tunnels name them.
        k8s.v1.cni.cncf.io/networks: |
          [
            {"name": "n3", "interface": "n3", "ips": ["198.51.100.11/24"]},
            {"name": "n4", "interface": "n4", "ips": ["192.0.2.11/24"]},
            {"name": "n6", "interface": "n6", "ips": ["203.0.113.11/24"], "default-route": ["203.0.113.1"]}
          ]
    spec:
      # Give this label to exactly one node.
      nodeSelector:
        upfront/upf: upf-1
      containers:
        - name: upf-agent
          # Named as in the SR-IOV device plug-in's configuration.
          resources:
            limits:
              example.com/n3: "1"
              example.com/n4: "1"
              example.com/n6: "1"
