#!/usr/bin/env bash
# Builds one archive for each platform, holding a static binary, and SHA256SUMS.
#
# Usage: deploy/dist.sh VERSION FOLDER OS/ARCH...
set -euo pipefail
umask 022
version=${1:?usage: deploy/dist.sh VERSION FOLDER OS/ARCH...}
mkdir -p "$2"
out=$(cd "$2" && pwd)
shift 2
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
read -ra flags <<<"${BUILD_FLAGS:--trimpath}"
archives=()
for platform; do
	os=${platform%/*} arch=${platform#*/}
	name=lockstep_${version}_${os}_$arch
	echo "$name"
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build "${flags[@]}" -o "$work/$name/" \
		-ldflags "-s -w -X $(go list -m)/internal/base/version.release=$version" ./cmd/lockstep
	cp -R LICENSE README.md CHANGELOG.md docs "$work/$name/"
	if [ "$os" = windows ]; then
		archives+=("$name.zip")
		(cd "$work" && zip -qr "$name.zip" "$name")
	else
		archives+=("$name.tar.gz")
		tar -C "$work" -czf "$work/$name.tar.gz" "$name"
	fi
done

cd "$work"
if command -v sha256sum >/dev/null; then sum=(sha256sum); else sum=(shasum -a 256); fi
"${sum[@]}" "${archives[@]}" >SHA256SUMS
mv "${archives[@]}" SHA256SUMS "$out/"
