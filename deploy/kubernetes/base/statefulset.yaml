apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yolmt
spec:
  # Must match YOLMT_MEMBERS. A cluster's size is fixed at its first start.
  replicas: 3
  serviceName: yolmt-peers
  # No member is ready until others are up, so starting them in order would never finish.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels:
      app.kubernetes.io/name: yolmt
  template:
    metadata:
      labels:
        app.kubernetes.io/name: yolmt
      annotations:
        kubectl.kubernetes.io/default-container: yolmt
    spec:
      automountServiceAccountToken: false
      # The links of a Service named yolmt would be YOLMT_* variables, like the options.
      enableServiceLinks: false
      # YOLMT_SHUTDOWN_WAIT and YOLMT_SHUTDOWN_DRAIN, and 10 s more.
      terminationGracePeriodSeconds: 135
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      # Preferences, so that a cluster of one node can run the pods too.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: yolmt
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: yolmt
      containers:
        - name: yolmt
          image: yolmt:local
          args: [serve]
          env:
            # Pod yolmt-0 is member 1.
            - name: YOLMT_ID_FROM_HOSTNAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: YOLMT_MEMBERS
              value: 1=yolmt-0:7801,2=yolmt-1:7801,3=yolmt-2:7801
            # For the commands that are run in this container.
            - name: YOLMT_ENDPOINTS
              value: yolmt-0:7701,yolmt-1:7701,yolmt-2:7701
            - name: YOLMT_LISTEN
              value: 0.0.0.0:7701
            - name: YOLMT_PEER_LISTEN
              value: 0.0.0.0:7801
            - name: YOLMT_METRICS_LISTEN
              value: 0.0.0.0:7901
            - name: YOLMT_DATA_DIR
              value: /var/lib/yolmt/data
            # Half of the volume, which leaves room for compaction.
            - name: YOLMT_QUOTA_BYTES
              value: 8GiB
            # A rollout, or `kubectl delete`, may stop this pod while another is down.
            - name: YOLMT_SHUTDOWN_WAIT
              value: 120s
            # Nodes go on routing to a pod for a moment after it is told to stop.
            - name: YOLMT_SHUTDOWN_DRAIN
              value: 5s
            - name: YOLMT_LOG_FORMAT
              value: json
            - name: YOLMT_INSECURE
              value: "true"
          ports:
            - name: grpc
              containerPort: 7701
            - name: peer
              containerPort: 7801
            - name: metrics
              containerPort: 7901
          # The metrics port is plain HTTP even with TLS on. /healthz does not depend
          # on a majority: restarting the survivors of an outage would not end it.
          startupProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          # No CPU limit: a throttled member falls silent and is suspected.
          resources:
            requests:
              cpu: 250m
              memory: 512Mi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - name: data
              mountPath: /var/lib/yolmt
            - name: yolmt-tmp
              mountPath: /tmp
      volumes:
        # For `yolmt import -` and `yolmt export`. A size limit would get the member evicted.
        - name: yolmt-tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 16Gi
