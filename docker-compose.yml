# docker compose up --build --scale device=20
# docs/containers.md explains the settings, and how to read the result.

x-settings: &settings
  COMMONACK_KEY_FILE: /keys/network.key
  COMMONACK_LOG: "-"
  COMMONACK_SCHEME: ${COMMONACK_SCHEME:-ribbon}
  COMMONACK_ACK_BITS: ${COMMONACK_ACK_BITS:-512}
  COMMONACK_ROUND_MS: ${COMMONACK_ROUND_MS:-500}
  COMMONACK_MAX_TX: ${COMMONACK_MAX_TX:-5}
  COMMONACK_UPLINK: ${COMMONACK_UPLINK:-erasure:0.1}
  COMMONACK_DOWNLINK: ${COMMONACK_DOWNLINK:-erasure:0.1}
  # These three are for each device container.
  COMMONACK_DEVICES: ${COMMONACK_DEVICES:-50}
  COMMONACK_ARRIVALS: ${COMMONACK_ARRIVALS:-2}
  COMMONACK_ROUNDS: ${COMMONACK_ROUNDS:-60}

services:
  basestation:
    build: .
    hostname: basestation
    entrypoint: ["sh", "-c"]
    command:
      - commonack keys new --if-missing /keys/network.key && exec commonack basestation
    environment:
      <<: *settings
      COMMONACK_LISTEN: basestation:17440
      COMMONACK_OUTPUT: /data/messages.jsonl
    volumes:
      - keys:/keys
      - data:/data
    healthcheck:
      # Healthy once its UDP port, 17440 or 0x4420, is open.
      test: ["CMD", "grep", "-q", ":4420 ", "/proc/net/udp"]
      interval: 2s
      retries: 15

  device:
    build: .
    command: ["device"]
    environment:
      <<: *settings
      COMMONACK_STATION: basestation:17440
    volumes:
      - keys:/keys:ro
    depends_on:
      basestation:
        condition: service_healthy

# No route leads out of this network, so frames stay on it.
networks:
  default:
    internal: true

volumes:
  keys:
  data:
