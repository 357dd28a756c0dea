# shellcheck shell=bash
# Shared by the scripts that build an image out of this machine's own programs.
# Sourcing it makes $root, an empty root file system that is removed on exit.

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
mkdir -p "$root"/{bin,etc,tmp}
chmod 1777 "$root/tmp"

# add_libraries FILE... copies the shared libraries that the files load.
add_libraries() {
	ldd "$@" | awk '$2 == "=>" && $3 ~ /^\// { print $3 } $1 ~ /^\// && $2 ~ /^\(/ { print $1 }' |
		sort -u | xargs cp --dereference --parents -t "$root"
}

# add_programs NAME... copies programs from PATH into /bin.
add_programs() {
	local name path
	for name; do
		path=$(PATH=$PATH:/usr/sbin type -P "$name") || { echo "$name is not installed" >&2; exit 1; }
		cp --dereference "$path" "$root/bin/$name"
		add_libraries "$path"
	done
}

# add_user NAME ID HOME
add_user() {
	printf 'root:x:0:0::/:/bin/sh\n%s:x:%s:%s::%s:/bin/sh\n' "$1" "$2" "$2" "$3" >"$root/etc/passwd"
	printf 'root:x:0:\n%s:x:%s:\n' "$1" "$2" >"$root/etc/group"
}

# import_image NAME INSTRUCTION... makes the image, with Dockerfile instructions.
import_image() {
	local name=$1 instruction changes=()
	shift
	for instruction; do changes+=(--change "$instruction"); done
	tar -C "$root" --owner=0 --group=0 -c . | docker import "${changes[@]}" - "$name" >/dev/null
	echo "$name"
}
