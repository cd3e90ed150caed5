# Laid over ../compose.yaml by the tests: the name of a stopped container must
# not be asked of the machine's name server.
services:
  member1: { dns: 127.0.0.1 }
  member2: { dns: 127.0.0.1 }
  member3: { dns: 127.0.0.1 }
  prometheus: { dns: 127.0.0.1 }
