# A coordinator and four sensors, each with its own rows and keys. See docs/zeromq.md.
#
#   docker compose up --build                 watch at http://127.0.0.1:8000, results in results-docker/
#   SOLVER=dista docker compose up --build    O-DISTA on a ring

x-node: &node
  build:
    context: .
    dockerfile: docker/Dockerfile

x-sensor: &sensor
  <<: *node
  entrypoint: ["bash", "/demo/sensor"]

services:
  coordinator:
    <<: *node
    user: root # only to open the results folder; the script then becomes the image's user
    entrypoint: ["bash", "/demo/coordinator"]
    command: ["--config", "/demo/${SOLVER:-parallel}.toml", "--pace", "${PACE:-35}"]
    ports: ["127.0.0.1:${PORT:-8000}:8000"]
    volumes: ["public:/public", "coordinator:/state", "${RESULTS:-./results-docker}:/results"]
  sensor-1:
    <<: *sensor
    command: ["1"]
    volumes: ["public:/public", "sensor-1:/state"]
  sensor-2:
    <<: *sensor
    command: ["2"]
    volumes: ["public:/public", "sensor-2:/state"]
  sensor-3:
    <<: *sensor
    command: ["3"]
    volumes: ["public:/public", "sensor-3:/state"]
  sensor-4:
    <<: *sensor
    command: ["4"]
    volumes: ["public:/public", "sensor-4:/state"]

volumes:
  public:
  coordinator:
  sensor-1:
  sensor-2:
  sensor-3:
  sensor-4:
