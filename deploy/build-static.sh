#!/bin/sh
# Builds statically linked programs into a folder: [ARCH=aarch64] deploy/build-static.sh FOLDER [PROGRAM...]
# Another architecture than this machine's needs Debian's cross compiler: see docs/deployment.md.
set -eu
mkdir -p "$1"
out=$(realpath "$1")
shift
[ $# -gt 0 ] || set -- odoh-client odoh-relay odoh-target
cd "$(dirname "$0")/.."

options=$(printf -- '--bin=%s ' "$@")
flags="-C target-feature=+crt-static"
if [ -z "${ARCH:-}" ]; then
  triple=$(rustc -vV | sed -n 's/^host: //p')
else
  . deploy/architecture.sh
  flags="$flags -C linker=$gnu-gcc"
  if [ ! -d "$(rustc --print target-libdir --target "$triple")" ]; then
    echo "building the standard library too, as this toolchain has none for $triple" >&2
    export RUSTC_BOOTSTRAP=1
    options="$options -Zbuild-std"
  fi
fi

# With a target named, the flags stay away from build scripts and macros, which cannot be static.
# shellcheck disable=SC2086
RUSTFLAGS=$flags cargo build --locked --profile dist --target "$triple" $options
for program; do
  cp "${CARGO_TARGET_DIR:-target}/$triple/dist/$program" "$out"
done
