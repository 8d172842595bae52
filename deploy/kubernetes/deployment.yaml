apiVersion: apps/v1
kind: Deployment
metadata:
  name: cuped-stream
spec:
  replicas: 2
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
            - {name: config, mountPath: /etc/cuped-stream, readOnly: true}
            - {name: state, mountPath: /var/lib/cuped-stream}
      volumes:
        - name: config
          configMap:
            name: cuped-stream
        - name: state
          emptyDir: {}
