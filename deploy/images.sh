#!/bin/sh
# Makes one image for each daemon, for all architectures that FOLDER has an archive of, and pushes it:
# deploy/images.sh FOLDER DESTINATION
# DESTINATION is such as docker://registry.example/you or oci:/a/folder. RUNTIME_IMAGE may name another base image.
# It prints each image's digest and name, in the format of sha256sum.
set -eu
archives=$(realpath "$1")
destination=$2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$(dirname "$0")/.."

# Keeps the images out of the machine's own store.
buildah() { command buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs "$@"; }

for archive in "$archives"/odoh-*-linux.tar.gz; do
  stem=$(basename "$archive" -linux.tar.gz)
  ARCH=${stem##*-}
  version=${stem%-*}
  version=${version#odoh-}
  . deploy/architecture.sh
  mkdir -p "$work/$arch/out"
  tar -xzf "$archive" -C "$work/$arch/out" --strip-components 1
  for role in client relay target; do
    # The archive's programs take the place of the Dockerfile's stage that compiles them.
    # Only Docker's format has a health check.
    buildah build --quiet --format docker --platform "$oci" --target "$role" --manifest "odoh-$role" \
      --build-context "build=$work/$arch" ${RUNTIME_IMAGE:+--build-arg "RUNTIME_IMAGE=$RUNTIME_IMAGE"} . >&2
  done
done

for role in client relay target; do
  image=$destination/odoh-$role
  buildah manifest push --quiet --all --digestfile "$work/digest" "odoh-$role" "$image:$version"
  echo "$(cut -d : -f 2 "$work/digest")  ${image#docker://}"
done
