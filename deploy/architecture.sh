# The names that each tool has for the architecture in ARCH: x86_64, aarch64 or armv7.
# By default it is this machine's. The other scripts in this folder source this file.
# shellcheck shell=sh disable=SC2034
host_arch=$(uname -m)
[ "$host_arch" != armv7l ] || host_arch=armv7
arch=${ARCH:-$host_arch}

case $arch in
  x86_64) triple=x86_64-unknown-linux-gnu gnu=x86_64-linux-gnu deb=amd64 rpm=x86_64 qemu=x86_64 oci=linux/amd64 ;;
  aarch64) triple=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu deb=arm64 rpm=aarch64 qemu=aarch64 oci=linux/arm64 ;;
  # No current distribution with RPM packages supports 32-bit ARM.
  armv7) triple=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf deb=armhf rpm='' qemu=arm oci=linux/arm/v7 ;;
  *)
    echo "error: the architecture must be x86_64, aarch64 or armv7, not '$arch'" >&2
    exit 2
    ;;
esac
