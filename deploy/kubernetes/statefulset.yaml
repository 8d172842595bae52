apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cuped-stream
spec:
  replicas: 2
  serviceName: cuped-stream-workers
  podManagementPolicy: Parallel
  # A volume that no worker uses would keep people's events for ever.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete, whenScaled: Delete}
  selector:
    matchLabels:
      app.kubernetes.io/name: cuped-stream
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cuped-stream
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: cuped-stream
          image: cuped-stream
          envFrom:
            - secretRef:
                name: cuped-stream
                optional: true
          ports:
            - name: http
              containerPort: 9464
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 15
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # With a subPath, a change to the map would never reach the worker.
            - {name: config, mountPath: /etc/cuped-stream, readOnly: true}
            - {name: state, mountPath: /var/lib/cuped-stream}
            # Kerberos keeps its tickets here, and commands other than run their scratch files.
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap:
            name: cuped-stream
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi # room for about 250 million facts; see docs/events.md
