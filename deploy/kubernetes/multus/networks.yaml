# A container cannot write to /proc/sys, so the tuning plug-in switches forwarding on for N3 and N6.
apiVersion: k8s.cni.cncf.io/v1
kind: NetworkAttachmentDefinition
metadata:
  name: n3
  annotations:
    k8s.v1.cni.cncf.io/resourceName: example.com/n3
spec:
  config: |
    {
      "cniVersion": "1.0.0",
      "name": "n3",
      "plugins": [
        {
          "type": "sriov",
          "capabilities": {"ips": true},
          "ipam": {"type": "static"}
        },
        {
          "type": "tuning",
          "sysctl": {"net.ipv4.conf.IFNAME.forwarding": "1", "net.ipv6.conf.IFNAME.forwarding": "1"}
        }
      ]
    }
---
apiVersion: k8s.cni.cncf.io/v1
kind: NetworkAttachmentDefinition
metadata:
  name: n4
  annotations:
    k8s.v1.cni.cncf.io/resourceName: example.com/n4
spec:
  config: |
    {
      "cniVersion": "1.0.0",
      "name": "n4",
      "plugins": [
        {
          "type": "sriov",
          "capabilities": {"ips": true},
          "ipam": {"type": "static"}
        }
      ]
    }
---
apiVersion: k8s.cni.cncf.io/v1
kind: NetworkAttachmentDefinition
metadata:
  name: n6
  annotations:
    k8s.v1.cni.cncf.io/resourceName: example.com/n6
spec:
  config: |
    {
      "cniVersion": "1.0.0",
      "name": "n6",
      "plugins": [
        {
          "type": "sriov",
          "capabilities": {"ips": true},
          "ipam": {"type": "static"}
        },
        {
          "type": "tuning",
          "sysctl": {"net.ipv4.conf.IFNAME.forwarding": "1", "net.ipv6.conf.IFNAME.forwarding": "1"}
        }
      ]
    }
