apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: "-1"
resources:
  - ../../base
labels:
  - pairs:
      app.kubernetes.io/instance: upf-1
    includeSelectors: true
patches:
  - path: pod.yaml
configMapGenerator:
  - name: upf-config
    files: [upf-agent.toml]
