#!/bin/sh
# Builds the client on macOS, or on Windows in Git's shell, and archives it: deploy/client-archive.sh FOLDER
set -eu
mkdir -p "$1"
out=$(cd "$1" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$(dirname "$0")/.."

triple=$(rustc -vV | sed -n 's/^host: //p')
case $triple in
  *-windows-*)
    system=windows program=odoh-client.exe
    # Otherwise the program would need the Visual C++ runtime, which Windows does not come with.
    export RUSTFLAGS="-C target-feature=+crt-static"
    ;;
  *-darwin) system=macos program=odoh-client ;;
  *)
    echo "error: this script is for macOS and Windows. On Linux, use deploy/package.sh" >&2
    exit 2
    ;;
esac
cargo build --locked --profile dist --target "$triple" --package odoh-client
program=${CARGO_TARGET_DIR:-target}/$triple/dist/$program

version=$("$program" --version)
archive=odoh-client-${version#* }-${triple%%-*}-$system
mkdir "$work/$archive"
cp -r "$program" README.md LICENSE-* configs/client.toml docs "$work/$archive"
cd "$work"
if [ "$system" = windows ]; then
  7z a -tzip "$out/$archive.zip" "$archive"
else
  tar -czf "$out/$archive.tar.gz" "$archive"
fi
