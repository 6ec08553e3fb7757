#!/bin/sh
# Builds statically linked programs into a folder: deploy/build-static.sh FOLDER [PROGRAM...]
set -eu
mkdir -p "$1"
out=$(realpath "$1")
shift
[ $# -gt 0 ] || set -- odoh-client odoh-relay odoh-target
cd "$(dirname "$0")/.."

# With a target named, the flag stays away from build scripts and macros, which cannot be static.
target=$(rustc -vV | sed -n 's/^host: //p')
programs=$(printf -- '--bin=%s ' "$@")
# shellcheck disable=SC2086
RUSTFLAGS="-C target-feature=+crt-static" cargo build --locked --profile dist --target "$target" $programs
for program; do
  cp "${CARGO_TARGET_DIR:-target}/$target/dist/$program" "$out"
done
