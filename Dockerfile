# One image for each daemon: docker build --target client . (or relay, or target)
# The programs are static, so the runtime image need only hold the trusted roots.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/static-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN deploy/build-static.sh /out && rm -rf target

# A new volume takes its owner from the folder that it is mounted on. WORKDIR creates a folder
# without running a program, so this stage works for any architecture.
FROM scratch AS folders
WORKDIR /folders/state
WORKDIR /folders/tls
WORKDIR /folders/certs/client
WORKDIR /folders/certs/relay
WORKDIR /folders/certs/target

FROM ${RUNTIME_IMAGE} AS runtime
COPY --from=folders --chown=65532:65532 /folders/ /odoh/
USER 65532:65532
ENV ODOH__STATE_DIR=/odoh/state ODOH__LISTEN__ADMIN='["127.0.0.1:9090"]'

FROM runtime AS client
COPY --from=build /out/odoh-client /usr/bin/
HEALTHCHECK --interval=5s CMD ["/usr/bin/odoh-client", "health", "--ready"]
ENTRYPOINT ["/usr/bin/odoh-client"]

FROM runtime AS relay
COPY --from=build /out/odoh-relay /usr/bin/
HEALTHCHECK --interval=5s CMD ["/usr/bin/odoh-relay", "health", "--ready"]
ENTRYPOINT ["/usr/bin/odoh-relay"]

FROM runtime AS target
COPY --from=build /out/odoh-target /usr/bin/
HEALTHCHECK --interval=5s CMD ["/usr/bin/odoh-target", "health", "--ready"]
ENTRYPOINT ["/usr/bin/odoh-target"]
