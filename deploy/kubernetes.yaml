# First: kubectl create secret generic reddle --from-literal=password=...
apiVersion: v1
kind: Service
metadata:
  name: reddle
spec:
  clusterIP: None
  selector:
    app: reddle
  ports:
    - { name: redis, port: 6379 }
    - { name: metrics, port: 9121 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: reddle
spec:
  serviceName: reddle
  replicas: 1
  selector:
    matchLabels:
      app: reddle
  template:
    metadata:
      labels:
        app: reddle
    spec:
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
      terminationGracePeriodSeconds: 60
      containers:
        - name: reddle
          # Build deploy/Dockerfile, push it, and name it here.
          image: reddle:0.1.0
          args: ["--appendonly", "yes"]
          env:
            - { name: REDDLE_MAXMEMORY, value: "512mb" }
            - { name: REDDLE_METRICS_PORT, value: "9121" }
            - { name: REDDLE_REQUIREPASS_FILE, value: "/secrets/password" }
          ports:
            - { name: redis, containerPort: 6379 }
            - { name: metrics, containerPort: 9121 }
          readinessProbe:
            httpGet: { path: /health, port: metrics }
            periodSeconds: 2
          # This page is served during a long load too, which a restart would only begin again.
          livenessProbe:
            httpGet: { path: /metrics, port: metrics }
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: secrets, mountPath: /secrets, readOnly: true }
      volumes:
        - name: secrets
          secret: { secretName: reddle }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
