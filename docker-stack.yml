# docker stack deploy -c docker-stack.yml commonack
# docs/how-to/containers.md says how to make the image and the secret first.
version: "3.8"

x-service: &service
  image: ${IMAGE:-commonack}
  init: true
  env_file: docker/options.env
  secrets:
    # For the image's user alone. Swarm's default is readable by all.
    - source: key
      uid: "10001"
      mode: 0400
  configs:
    - source: scenario
      target: /scenario.toml
  # Swarm replaces an unhealthy task, so this allows for a long absence of the station.
  healthcheck:
    test: ["CMD", "commonack-health"]
    interval: 5s
    timeout: 20s
    retries: 120

x-settings: &settings
  COMMONACK_SCENARIO: /scenario.toml
  COMMONACK_KEY_FILE: /run/secrets/key
  COMMONACK_LOG: "-"
  COMMONACK_METRICS: 0.0.0.0:9464
  # Overlay networks don't carry multicast.
  COMMONACK_DELIVERY: unicast

services:
  basestation:
    <<: *service
    command: ["basestation"]
    environment:
      <<: *settings
      COMMONACK_LISTEN: 0.0.0.0:17440
      COMMONACK_STORE: /data/messages.db
      COMMONACK_OUTPUT: /dev/null
    volumes:
      - data:/data
    deploy:
      # The name gives the container's own address, with no load balancer between.
      endpoint_mode: dnsrr
      # With 0 the devices wait, and all begin together once this service is scaled to 1.
      replicas: ${STATIONS:-1}
      # The store is on one node's disk. With several managers, name that node here.
      placement:
        constraints: ["node.role == manager"]

  device:
    <<: *service
    command: ["device"]
    environment:
      <<: *settings
      COMMONACK_STATION: basestation:17440
      COMMONACK_CONTAINER: "{{.Task.Slot}}"
    deploy:
      endpoint_mode: dnsrr
      replicas: ${REPLICAS:-4}
      # A device that has sent all its rounds is done.
      restart_policy:
        condition: on-failure
        max_attempts: 3

networks:
  default:
    driver: overlay
    internal: true
    # The usual /24 would hold only 250 containers.
    ipam:
      config:
        - subnet: ${SUBNET:-10.74.0.0/20}

secrets:
  key:
    name: commonack-key
    external: true

configs:
  scenario:
    file: ${COMMONACK_SCENARIO:-docker/scenario.toml}

volumes:
  data:
