# Mosquitto, InfluxDB and Grafana for a loop that runs on this host. Run ./make-secrets.sh first.
services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    # Inside the container it listens on every address; `ports` keeps that on the host's loopback.
    command:
      - sh
      - -c
      - sed '/^listener/s/127.0.0.1/0.0.0.0/' /etc/mosquitto/gridloop.conf >/tmp/gridloop.conf
        && exec mosquitto -c /tmp/gridloop.conf
    ports: ["127.0.0.1:8883:8883"]
    volumes:
      - ./mosquitto/gridloop.conf:/etc/mosquitto/gridloop.conf:ro
      - ./mosquitto/gridloop.acl:/etc/mosquitto/gridloop.acl:ro
      - ./secrets/broker:/etc/mosquitto/gridloop:ro

  influxdb:
    image: influxdb:1.8
    restart: unless-stopped
    ports: ["127.0.0.1:8086:8086"]
    environment:
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_DATA_INDEX_VERSION: tsi1 # each run adds series; this index keeps them on disk
      INFLUXDB_DB: gridloop
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUXDB_ADMIN_PASSWORD:?run make-secrets.sh first}
      INFLUXDB_WRITE_USER: controller
      INFLUXDB_WRITE_USER_PASSWORD: ${INFLUXDB_WRITE_PASSWORD:?run make-secrets.sh first}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run make-secrets.sh first}
    volumes:
      - influxdb:/var/lib/influxdb

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    depends_on: [influxdb]
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_ADMIN_PASSWORD:?run make-secrets.sh first}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/gridloop.json
      INFLUXDB_READ_PASSWORD: ${INFLUXDB_READ_PASSWORD:?run make-secrets.sh first}
    volumes:
      - ./grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  influxdb:
  grafana:
