apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: upf
  labels:
    app.kubernetes.io/name: upfront
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: upfront
  # The old agent must be gone before the new one can take its tables.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: upfront
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: upf-agent
          image: upfront:0.1.0
          args: [run]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: UPF_API
              value: $(POD_IP):9090
            - name: UPF_CONFIG
              value: /etc/upfront/upf-agent.toml
            # Not under /sys/fs, where the default AppArmor profile forbids writing.
            - name: UPF_PIN_DIR
              value: /run/bpf/upfront
            - name: UPF_LOG_FORMAT
              value: json
          ports:
            - name: metrics
              containerPort: 9090
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          # For the default of 65,536 sessions. XDP's own work is not charged to the pod.
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            # Only root may enter the host's bpffs.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW]
          volumeMounts:
            - {name: config, mountPath: /etc/upfront, readOnly: true}
            - {name: state, mountPath: /var/lib/upfront}
            - {name: bpffs, mountPath: /run/bpf}
      volumes:
        - name: config
          configMap:
            name: upf-config
        # The journal and the pinned tables outlive the pod, so its successor resumes the sessions.
        - name: state
          hostPath: {path: /var/lib/upfront, type: DirectoryOrCreate}
        - name: bpffs
          hostPath: {path: /sys/fs/bpf, type: Directory}
