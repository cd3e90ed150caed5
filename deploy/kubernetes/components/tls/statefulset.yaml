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
            - name: YOLMT_INSECURE
              $patch: delete
            - name: YOLMT_PEER_CERT
              value: /etc/yolmt/peer/tls.crt
            - name: YOLMT_PEER_KEY
              value: /etc/yolmt/peer/tls.key
            - name: YOLMT_PEER_CA
              value: /etc/yolmt/peer/ca.crt
            - name: YOLMT_TLS_CERT
              value: /etc/yolmt/server/tls.crt
            - name: YOLMT_TLS_KEY
              value: /etc/yolmt/server/tls.key
            - name: YOLMT_CLIENT_CA
              value: /etc/yolmt/server/ca.crt
            # For the commands that are run in this container.
            - name: YOLMT_CA_FILE
              value: /etc/yolmt/client/ca.crt
            - name: YOLMT_CERT_FILE
              value: /etc/yolmt/client/tls.crt
            - name: YOLMT_KEY_FILE
              value: /etc/yolmt/client/tls.key
            - name: YOLMT_SERVER_NAME
              value: yolmt
          # Whole directories: a subPath mount would never see a renewed certificate.
          volumeMounts:
            - name: peer-tls
              mountPath: /etc/yolmt/peer
              readOnly: true
            - name: server-tls
              mountPath: /etc/yolmt/server
              readOnly: true
            - name: command-tls
              mountPath: /etc/yolmt/client
              readOnly: true
      volumes:
        - name: peer-tls
          secret:
            secretName: yolmt-peer-tls
            defaultMode: 0440
        - name: server-tls
          secret:
            secretName: yolmt-server-tls
            defaultMode: 0440
        - name: command-tls
          secret:
            secretName: yolmt-application-tls
            defaultMode: 0440
            # The member itself does not need it.
            optional: true
