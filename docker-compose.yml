# docker compose up --build --scale device=20
# docs/how-to/containers.md explains the settings, and how to read the result.

x-service: &service
  build: .
  entrypoint: ["commonack-with-key"]
  init: true
  cap_drop: ["ALL"]
  env_file: docker/options.env
  # Relative paths in the settings mean the same here as in that folder.
  working_dir: /experiment

x-settings: &settings
  COMMONACK_SCENARIO: ${COMMONACK_SCENARIO:-/etc/commonack/scenario.toml}
  COMMONACK_KEY_FILE: /keys/network.key
  COMMONACK_LOG: "-"
  COMMONACK_METRICS: 0.0.0.0:9464

x-health: &health
  test: ["CMD", "commonack-health"]
  timeout: 20s
  retries: 3

services:
  basestation:
    <<: *service
    command: ["basestation"]
    hostname: basestation
    # While many containers start, an equal share of the CPU would make its frames late.
    cpu_shares: 262144
    environment:
      <<: *settings
      COMMONACK_LISTEN: basestation:17440
      COMMONACK_STORE: ${COMMONACK_STORE:-/data/messages.db}
      COMMONACK_OUTPUT: ${COMMONACK_OUTPUT:-/dev/null}
    volumes:
      - keys:/keys
      - data:/data
      # Only so that the volume keeps its contents when every device container has finished.
      - numbers:/numbers:ro
      - ${EXPERIMENT_DIR:-.}:/experiment:ro
    healthcheck:
      <<: *health
      interval: 5s

  device:
    <<: *service
    entrypoint: ["commonack-with-number"]
    command: ["device"]
    environment:
      <<: *settings
      COMMONACK_STATION: basestation:17440
      # /state/state.db is in the container, so it outlasts a restart and no replica shares it.
      COMMONACK_STATE:
    volumes:
      - keys:/keys
      - numbers:/numbers
      - ${EXPERIMENT_DIR:-.}:/experiment:ro
    healthcheck:
      <<: *health
      interval: 20s
    # Only so that `up device` starts a station too. A device waits for one by itself.
    depends_on: ["basestation"]

  # The station's live page. `docker compose port page 9464` says where it is published.
  page:
    build: .
    entrypoint: ["commonack-page"]
    init: true
    cap_drop: ["ALL"]
    # A prediction reads the files of the channel models.
    working_dir: /experiment
    volumes:
      - ${EXPERIMENT_DIR:-.}:/experiment:ro
    ports:
      - 127.0.0.1:${PAGE_PORT:-}:9464
    # Docker publishes no port from an internal network.
    networks: ["default", "monitoring"]

  prometheus:
    profiles: ["monitoring"]
    image: prom/prometheus:v3.5.0
    volumes:
      - ./docker/prometheus.yml:/etc/prometheus/prometheus.yml:ro
    ports:
      - 127.0.0.1:9090:9090
    networks: ["default", "monitoring"]

networks:
  # No route leads out of it, so frames stay on it.
  default:
    internal: true
  monitoring:

volumes:
  keys:
  data:
  # The numbers that device containers have taken. It is in memory, so `down` empties it.
  numbers:
    driver_opts:
      type: tmpfs
      device: tmpfs
      o: uid=10001,mode=700,size=1m
