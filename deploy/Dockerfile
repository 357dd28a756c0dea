# Build from the repository's root:
#
#   docker build -f deploy/Dockerfile -t lockstep .     compiles inside GO_IMAGE
#   make image                                          compiles here; needs no registry
ARG GO_IMAGE=golang:1.26
ARG BASE_IMAGE=scratch

FROM scratch AS empty
WORKDIR /var/lib/lockstep

FROM ${BASE_IMAGE} AS runtime
ENV LOCKSTEP_LISTEN=0.0.0.0:8080 LOCKSTEP_LOG_FORMAT=json
USER 65532:65532
# For state_dir. A new named volume takes this folder's owner.
COPY --chown=65532:65532 --from=empty /var/lib/lockstep /var/lib/lockstep
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=4s --start-period=30s CMD ["lockstep", "health"]
ENTRYPOINT ["lockstep"]
CMD ["serve"]

# This stage comes before any that needs GO_IMAGE, because the classic builder
# runs every stage up to its target.
FROM runtime AS prebuilt
COPY dist/image/ /

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -o /lockstep \
    -ldflags "-s -w -X github.com/lockstep-cache/lockstep/internal/base/version.release=${VERSION}" ./cmd/lockstep

FROM runtime
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /lockstep /usr/local/bin/
