# UNTRIED: this image has never been built. From the root of the repository:
#     docker build --file packaging/docker/Dockerfile --tag fastset .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --package fastset && cp target/release/fastset /fastset

FROM debian:bookworm-slim
# The certificates are for validators and databases behind TLS, and curl is for health checks.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group fastset \
    && install --directory --owner fastset --group fastset --mode 0700 /data
COPY --from=build /fastset /usr/local/bin/fastset
COPY LICENSE-MIT LICENSE-APACHE /usr/share/doc/fastset/
USER fastset
WORKDIR /data
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["fastset"]
CMD ["dev", "--listen", "0.0.0.0:8080", "--data", "/data/dev"]
