# UPFs on SR-IOV virtual functions. For one more, copy upf-1 and list it here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: upfront
resources:
  - networks.yaml
  - upf-1
