VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
IMAGE     ?= lockstep
IMAGE_CONTEXT ?= .
BUILD_FLAGS   ?= -trimpath
# The root certificates that the image trusts.
CA_BUNDLE ?= $(firstword $(wildcard /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem))

LDFLAGS := -s -w -X github.com/lockstep-cache/lockstep/internal/base/version.release=$(VERSION)

.PHONY: build test lint bench bench-million faults model fuzz dist image clean

# ./lockstep, for this machine.
build:
	go build -ldflags '$(LDFLAGS)' ./cmd/lockstep

test faults model: export LOCKSTEP_TEST_LONG = 1

# Both modules, long tests included. A test whose program is not on PATH skips; .ci/run installs them all.
test:
	go test -timeout 20m ./...
	cd integration/peers && go test -timeout 20m ./...

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet ./... && golangci-lint run ./...
	cd integration/peers && go vet ./... && golangci-lint run ./...

# Every benchmark beside its rival, as the table of docs/performance.md. ONLY=cache,population
# picks suites, and BENCH_FLAGS='-users 2000 -time 5s' goes to their benchmarks.
bench:
	cd integration/peers && go run ./benchtable $(if $(ONLY),-only '$(ONLY)') -- $(BENCH_FLAGS)

# A million users.
bench-million:
	$(MAKE) bench ONLY=million

# The long fault schedule of docs/faults.md.
faults:
	go test ./integration/faults -run TestPromiseHoldsUnderFaults -count=1 -v -timeout 2h -faults 500 -reads 10000000 -rate 9000 -lease 700ms
	go test ./integration/faults -run TestCheckerCatchesMutants -count=1 -v -timeout 1h -mutants

# The protocol: its model under Spin, and the real code with each rule left out in turn. Then the same for
# the rules that narrow a query, and many random queries.
model:
	fanout/internal/witness/model/check
	go test ./integration/coherence -run 'TestEachFlawServesStale|TestEachHazardNeedsItsGuard' -count=1 -v -timeout 30m -flaws
	go test ./fanout -run 'TestEachRuleOfNarrowingIsNeeded|TestCacheIsTheQuery' -count=1 -v -timeout 30m -flaws -queries 500

# Every fuzz target in turn. ONLY=policy picks those whose package or name matches. What one finds is
# written to its package's testdata/fuzz: commit that with the fix, and `go test` runs it from then on.
FUZZ_TIME ?= 5m
fuzz:
	@failed=; for target in $$(grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z0-9_]*' . | sed 's|/[^/]*:func |:|' | grep -E '$(ONLY)' | sort); do \
		echo "== $$target"; \
		go test -C "$${target%:*}" -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(FUZZ_TIME) $(FUZZ_FLAGS) || failed="$$failed $$target"; \
	done; test -z "$$failed" || { echo "failed:$$failed"; exit 1; }

# Release archives and their checksums, in dist/.
dist:
	BUILD_FLAGS='$(BUILD_FLAGS)' deploy/dist.sh '$(VERSION)' dist $(PLATFORMS)

# The container image, compiled on this machine, so that it needs no registry.
image:
	umask 022 && cd '$(IMAGE_CONTEXT)' && rm -rf dist/image && mkdir -p dist/image/etc/ssl/certs dist/image/usr/local/bin
	install -m 644 '$(CA_BUNDLE)' '$(IMAGE_CONTEXT)/dist/image/etc/ssl/certs/ca-certificates.crt'
	umask 022 && CGO_ENABLED=0 GOOS=linux go build $(BUILD_FLAGS) -ldflags '$(LDFLAGS)' -o '$(IMAGE_CONTEXT)/dist/image/usr/local/bin/' ./cmd/lockstep
	docker build -f deploy/Dockerfile --target prebuilt -t '$(IMAGE)' '$(IMAGE_CONTEXT)'

clean:
	rm -rf dist lockstep
