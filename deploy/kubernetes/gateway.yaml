# A StatefulSet, because it never runs two pods of one name, and two would both drive the outputs.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: well-1
spec:
  replicas: 1
  serviceName: well-1
  selector:
    matchLabels: {app.kubernetes.io/name: relaygate, app.kubernetes.io/instance: well-1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: relaygate, app.kubernetes.io/instance: well-1}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: relaygate
          image: registry.example.org/relaygate:latest
          env:
            - {name: RELAYGATE_LOG_FORMAT, value: json}
          ports:
            - {name: https, containerPort: 8443}
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
          # No limit on the CPU: throttling would make scans late.
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /site, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: site
          projected:
            defaultMode: 288  # 0440
            sources:
              - configMap: {name: well-1}
              - secret: {name: well-1-mqtt}
              - secret: {name: well-1-tls}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: well-1
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: relaygate, app.kubernetes.io/instance: well-1}
  ports:
    - {name: https, port: 8443, targetPort: https}
