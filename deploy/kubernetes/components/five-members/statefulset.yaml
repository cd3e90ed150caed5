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
              value: 1=yolmt-0:7801,2=yolmt-1:7801,3=yolmt-2:7801,4=yolmt-3:7801,5=yolmt-4:7801
            - name: YOLMT_ENDPOINTS
              value: yolmt-0:7701,yolmt-1:7701,yolmt-2:7701,yolmt-3:7701,yolmt-4:7701
