apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: yolmt
spec:
  replicas: 5
  template:
    spec:
      containers:
        - name: yolmt
          env:
            - name: YOLMT_MEMBERS
              value: 1=yolmt-0.yolmt-peers:7801,2=yolmt-1.yolmt-peers:7801,3=yolmt-2.yolmt-peers:7801,4=yolmt-3.yolmt-peers:7801,5=yolmt-4.yolmt-peers:7801
