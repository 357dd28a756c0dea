#!/bin/sh
# The part of the official image's start-up that compose.yaml relies on.
set -eu
if [ ! -f "$PGDATA/PG_VERSION" ]; then
	user=${POSTGRES_USER:-postgres}
	printf '%s\n' "${POSTGRES_PASSWORD:?}" >/tmp/password
	initdb -U "$user" -E UTF8 --no-locale --pwfile=/tmp/password --auth-local=trust --auth-host=scram-sha-256
	rm /tmp/password
	echo 'host all all all scram-sha-256' >>"$PGDATA/pg_hba.conf"
	echo "listen_addresses = '*'" >>"$PGDATA/postgresql.conf"
	if [ "${POSTGRES_DB:-$user}" != postgres ]; then
		echo "CREATE DATABASE \"${POSTGRES_DB:-$user}\"" | postgres --single postgres >/dev/null
	fi
fi
exec "$@"
