VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
IMAGE     ?= lockstep
# The root certificates that the image trusts.
CA_BUNDLE ?= $(firstword $(wildcard /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem))

STAMP := -s -w -X github.com/lockstep-cache/lockstep/internal/version.stamped=$(VERSION)

.PHONY: build test lint dist image clean

# ./lockstep, for this machine.
build:
	go build -ldflags '$(STAMP)' ./cmd/lockstep

# Both modules. The second runs third-party servers and needs some installed: see .ci/run.
test:
	go test ./...
	cd integration/peers && go test ./...

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet ./... && golangci-lint run ./...
	cd integration/peers && go vet ./... && golangci-lint run ./...

# Release archives and their checksums, in dist/.
dist:
	deploy/dist.sh '$(VERSION)' dist $(PLATFORMS)

# The container image, compiled on this machine, so that it needs no registry.
image:
	rm -rf dist/image
	umask 022 && mkdir -p dist/image/etc/ssl/certs && \
		CGO_ENABLED=0 GOOS=linux go build -trimpath -ldflags '$(STAMP)' -o dist/image/usr/local/bin/ ./cmd/lockstep
	install -m 644 '$(CA_BUNDLE)' dist/image/etc/ssl/certs/ca-certificates.crt
	docker build -f deploy/Dockerfile --target prebuilt -t '$(IMAGE)' .

clean:
	rm -rf dist lockstep
