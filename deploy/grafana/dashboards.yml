apiVersion: 1
providers:
  - name: yolmt
    type: file
    options:
      path: /etc/yolmt
