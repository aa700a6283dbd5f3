# UNTRIED: this file has never been run. From the root of the repository:
#     docker compose --file packaging/docker/compose.yaml up --build
#
# A development network of four validators and a gateway, at http://127.0.0.1:8080.
# Every container can read every key, so it is not for real money.
name: fastset

x-node: &node
  image: fastset
  pull_policy: never
  volumes:
    - network:/data
  depends_on:
    init:
      condition: service_completed_successfully
  restart: unless-stopped
  stop_grace_period: 60s

services:
  # Writes the genesis, keys and configuration on the first start only.
  init:
    image: fastset
    pull_policy: build
    build:
      context: ../..
      dockerfile: packaging/docker/Dockerfile
    volumes:
      - network:/data
    entrypoint: [sh, -c]
    command:
      - >-
        test -e network/genesis.json ||
        fastset init network --dev
        --host validator-0,validator-1,validator-2,validator-3
        --privileged 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16

  validator-0:
    <<: *node
    command: [validator, --config, network/validator-0.toml]
  validator-1:
    <<: *node
    command: [validator, --config, network/validator-1.toml]
  validator-2:
    <<: *node
    command: [validator, --config, network/validator-2.toml]
  validator-3:
    <<: *node
    command: [validator, --config, network/validator-3.toml]

  gateway:
    <<: *node
    command: [gateway, --config, network/gateway.toml, --listen, "0.0.0.0:8080"]
    ports:
      - "127.0.0.1:8080:8080"
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/health"]
      interval: 5s

volumes:
  network:
