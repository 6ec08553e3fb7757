#!/bin/sh
# Makes the .deb packages, an archive and their checksums: deploy/package.sh FOLDER [PROGRAMS]
# PROGRAMS is a folder that build-static.sh has filled. Without it, they are built.
set -eu
umask 022
mkdir -p "$1"
out=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
programs=$(realpath "${2:-$work/programs}")
cd "$(dirname "$0")/.."
[ $# -gt 1 ] || deploy/build-static.sh "$programs"

version=$("$programs/odoh-relay" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
archive=odoh-$version-$(uname -m)-linux

for role in client relay target; do
  name=odoh-$role
  root=$work/$name
  share=$root/usr/share
  install -D "$programs/$name" "$root/usr/bin/$name"
  install -D -m 644 -t "$root/lib/systemd/system" "deploy/$name.service" "deploy/$name.socket"
  install -D -m 644 -t "$share/doc/$name" README.md docs/*.md "configs/$role.toml"
  cat LICENSE-MIT LICENSE-APACHE >"$share/doc/$name/copyright"
  mkdir -p "$root/DEBIAN" "$share/man/man8" "$share/bash-completion/completions" \
    "$share/zsh/vendor-completions" "$share/fish/vendor_completions.d"
  "$programs/$name" manual >"$share/man/man8/$name.8"
  gzip -9n "$share/man/man8/$name.8"
  "$programs/$name" completions bash >"$share/bash-completion/completions/$name"
  "$programs/$name" completions zsh >"$share/zsh/vendor-completions/_$name"
  "$programs/$name" completions fish >"$share/fish/vendor_completions.d/$name.fish"

  if [ "$role" = client ]; then
    # postinst copies this once. As a conffile, an upgrade would replace an unedited copy.
    install -D -m 644 deploy/config/client.toml "$share/$name/client.toml"
  else
    install -D -m 644 "deploy/config/$role.toml" "$root/etc/odoh/$role.toml"
    echo "/etc/odoh/$role.toml" >"$root/DEBIAN/conffiles"
  fi
  for script in postinst prerm postrm; do
    sed "s/@NAME@/$name/g" "deploy/debian/$script" >"$root/DEBIAN/$script"
    chmod 755 "$root/DEBIAN/$script"
  done
  cat >"$root/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-The odoh project <odoh@project.invalid>}
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: ca-certificates, procps
Section: net
Priority: optional
Description: Oblivious DNS over HTTPS (RFC 9230): the $role
 $("$programs/$name" -h | head -n 1).
CONTROL
  dpkg-deb --root-owner-group --build "$root" "$out/${name}_${version}_$architecture.deb"
  install -D -t "$work/$archive" "$programs/$name"
done

cp -r README.md LICENSE-* configs docs deploy/*.service deploy/*.socket "$work/$archive"
tar --owner=0 --group=0 --sort=name -czf "$out/$archive.tar.gz" -C "$work" "$archive"
cd "$out"
sha256sum -- *.deb *.tar.gz >SHA256SUMS
