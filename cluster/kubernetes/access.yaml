# Apply once: what a scheduled run may do, and who may reach its cluster.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: glarp
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: glarp
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters, daskworkergroups, daskworkergroups/scale, daskautoscalers]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [pods, pods/status, pods/log, services]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: glarp
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: glarp}
subjects:
  - {kind: ServiceAccount, name: glarp}
---
# Whoever reaches a scheduler or a worker can run code there.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: glarp
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: glarp-cluster}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: glarp-cluster}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: glarp-run}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
