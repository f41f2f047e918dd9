FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --profile dist --locked && strip target/dist/waystation

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 990 --user-group --home-dir /var/lib/waystation waystation \
    && install -d -o waystation -g waystation -m 0750 /var/lib/waystation
COPY --from=build /source/target/dist/waystation /usr/bin/
COPY deploy/waystation.yaml /etc/waystation/
ENV WAYSTATION_CONFIG=/etc/waystation/waystation.yaml
USER waystation
# The queue. Give it a named volume, or it is lost with the container.
VOLUME /var/lib/waystation
HEALTHCHECK CMD ["waystation", "status"]
ENTRYPOINT ["waystation"]
CMD ["run"]
