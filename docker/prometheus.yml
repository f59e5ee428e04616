global:
  scrape_interval: 5s

scrape_configs:
  - job_name: basestation
    static_configs:
      - targets: ["basestation:9464"]
  # Docker's DNS gives every replica's address for the service's name.
  - job_name: device
    dns_sd_configs:
      - names: ["device"]
        type: A
        port: 9464
        refresh_interval: 5s
