apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yolmt
spec:
  template:
    spec:
      containers:
        # Put your own image and command here. This one has the pods agree on a
        # leader, and then follows the later terms.
        - name: application
          image: yolmt:local
          command:
            - sh
            - -c
            - |
              trap 'exit 0' TERM
              # Exit code 3 means that another pod won.
              until yolmt propose leader/1 "$POD_NAME" >/dev/null || [ $? = 3 ]; do sleep 1; done
              yolmt watch leader/ &
              wait $!
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: YOLMT_ENDPOINTS
              value: 127.0.0.1:7701
          resources:
            requests:
              cpu: 10m
              memory: 32Mi
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: application-tmp
              mountPath: /tmp
      volumes:
        - name: application-tmp
          emptyDir: {}
