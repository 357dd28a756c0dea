#!/usr/bin/env bash
# Builds an HAProxy image from the installed program, with no registry, for
# tests. Prints the image's name.
#
# Usage: deploy/haproxy-image.sh [NAME]    (default: lockstep-haproxy:offline)
set -euo pipefail
umask 022
# shellcheck source=deploy/offline/rootfs.sh
source "$(dirname "$0")/offline/rootfs.sh"

add_programs haproxy
add_user haproxy 99 /
import_image "${1:-lockstep-haproxy:offline}" 'ENV PATH=/bin' 'USER haproxy' \
	'CMD ["haproxy", "-W", "-db", "-f", "/usr/local/etc/haproxy/haproxy.cfg"]'
