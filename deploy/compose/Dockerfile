FROM rust:1.95-bookworm AS builder
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY crates crates
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates git && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home tollhouse
COPY --from=builder /source/target/release/tollhouse /usr/local/bin/
USER tollhouse
ENTRYPOINT ["tollhouse"]
