# One UPF on each node that is labelled upfront/upf=host-network, on the node's own interfaces.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: upfront
resources:
  - ../base
labels:
  - pairs:
      app.kubernetes.io/instance: host-network
    includeSelectors: true
patches:
  - path: pod.yaml
configMapGenerator:
  - name: upf-config
    files: [upf-agent.toml]
