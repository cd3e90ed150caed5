apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yolmt
spec:
  template:
    spec:
      containers:
        - name: yolmt
          env:
            - name: YOLMT_ALGORITHM_ENDPOINT
              value: unix:///run/yolmt/algorithm.sock
          volumeMounts:
            - name: socket
              mountPath: /run/yolmt
        # Built by deploy/algorithm.Dockerfile.
        - name: algorithm
          image: yolmt-algorithm:local
          args: [--listen, "unix:///run/yolmt/algorithm.sock"]
          # The member needs its algorithm while it waits to stop and drains, so this container
          # is not signalled until the member's metrics port has closed.
          lifecycle:
            preStop:
              exec:
                command:
                  - bash
                  - -c
                  - while (true </dev/tcp/127.0.0.1/7901) 2>/dev/null; do sleep 0.5; done
          resources:
            requests:
              cpu: 250m
              memory: 128Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: socket
              mountPath: /run/yolmt
      volumes:
        - name: socket
          emptyDir:
            medium: Memory
            sizeLimit: 1Mi
