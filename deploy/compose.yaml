# Three members on one machine, in plain text, published on loopback only.
# docs/deployment.md gives the commands.

x-settings: &settings
  YOLMT_MEMBERS: 1=member1:7801,2=member2:7801,3=member3:7801
  YOLMT_LISTEN: 0.0.0.0:7701
  YOLMT_PEER_LISTEN: 0.0.0.0:7801
  YOLMT_METRICS_LISTEN: 0.0.0.0:7901
  YOLMT_INSECURE: "true"
  # For the commands that are run in a member's container.
  YOLMT_ENDPOINTS: member1:7701,member2:7701,member3:7701

x-member: &member
  image: ${YOLMT_IMAGE:-yolmt:local}
  restart: unless-stopped
  read_only: true
  # For `yolmt import -` and `yolmt export`.
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    # The image has no HTTP client, but bash can open a socket.
    test:
      - CMD
      - bash
      - -c
      - >-
        exec 3<>/dev/tcp/127.0.0.1/7901
        && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3
        && read -r _ status _ <&3
        && test "$$status" = 200
    interval: 5s
    timeout: 3s
    start_period: 30s

services:
  member1:
    <<: *member
    environment:
      <<: *settings
      YOLMT_ID: "1"
    ports: ["127.0.0.1:${MEMBER1_PORT:-7701}:7701"]
    volumes: ["member1:/var/lib/yolmt"]

  member2:
    <<: *member
    environment:
      <<: *settings
      YOLMT_ID: "2"
    ports: ["127.0.0.1:${MEMBER2_PORT:-7702}:7701"]
    volumes: ["member2:/var/lib/yolmt"]

  member3:
    <<: *member
    environment:
      <<: *settings
      YOLMT_ID: "3"
    ports: ["127.0.0.1:${MEMBER3_PORT:-7703}:7701"]
    volumes: ["member3:/var/lib/yolmt"]

  prometheus:
    profiles: [monitoring]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    restart: unless-stopped
    command:
      - --config.file=/etc/yolmt/prometheus.yml
      - --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./monitoring:/etc/yolmt:ro
      - prometheus:/prometheus

  grafana:
    profiles: [monitoring]
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.0}
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/yolmt/dashboard.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/yolmt.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/yolmt.yml:ro
      - ./monitoring/dashboard.json:/etc/yolmt/dashboard.json:ro

volumes:
  member1:
  member2:
  member3:
  prometheus:
