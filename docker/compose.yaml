# MEDIA=/path/to/films docker compose --file docker/compose.yaml up --build
#
# Every port is published on loopback only. Headstart's dashboard and API stay closed unless
# HEADSTART_ADMIN_TOKEN is set; health and metrics need no token.
name: headstart

services:
  origin:
    image: ${NGINX_IMAGE:-docker.io/library/nginx:stable-alpine}
    volumes:
      - ${MEDIA:?set MEDIA to the absolute path of a directory of media files}:/usr/share/nginx/html:ro
    restart: unless-stopped

  headstart:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      # Taken from the environment, if set there.
      args: [BUILD_BASE, RUNTIME_BASE]
    environment:
      HEADSTART_ORIGIN: http://origin
      HEADSTART_MEMORY: ${HEADSTART_MEMORY:-1GiB}
      HEADSTART_STATE_DIR: /var/lib/headstart
      HEADSTART_ADMIN_TOKEN: ${HEADSTART_ADMIN_TOKEN:-}
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9180:9180
    volumes:
      - state:/var/lib/headstart
    depends_on: [origin]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 262144
    # The drain, then the saving of the cache.
    stop_grace_period: 5m
    restart: unless-stopped

  prometheus:
    image: ${PROMETHEUS_IMAGE:-docker.io/prom/prometheus:latest}
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: ${GRAFANA_IMAGE:-docker.io/grafana/grafana:latest}
    environment:
      # Anyone on this host may look, and nobody can log in with the default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/headstart.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  state:
  prometheus:
