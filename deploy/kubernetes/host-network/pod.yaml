apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: upf
spec:
  template:
    spec:
      hostNetwork: true
      nodeSelector:
        upfront/upf: host-network
      containers:
        - name: upf-agent
          env:
            - name: UPF_N4
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
