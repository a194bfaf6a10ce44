# Needs the Prometheus Operator. It serves both variants.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: upfront
resources:
  - servicemonitor.yaml
