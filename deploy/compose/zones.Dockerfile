# The test network's name servers.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/static-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN deploy/build-static.sh /out odoh-demo && rm -rf target && mkdir -p /folders/root

FROM ${RUNTIME_IMAGE}
COPY --from=build --chown=65532:65532 /folders/ /odoh/
COPY --from=build /out/odoh-demo /usr/bin/
USER 65532:65532
WORKDIR /odoh/root
ENTRYPOINT ["/usr/bin/odoh-demo"]
