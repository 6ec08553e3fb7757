#!/bin/sh
# Makes the packages, an archive and their checksums: [ARCH=aarch64] deploy/package.sh FOLDER [PROGRAMS]
# PROGRAMS is a folder that build-static.sh has filled. Without it, they are built.
# FORMATS may choose among "deb rpm tar", and MAINTAINER may name who publishes the packages.
set -eu
umask 022
mkdir -p "$1"
out=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
programs=$(realpath "${2:-$work/programs}")
cd "$(dirname "$0")/.."
. deploy/architecture.sh
[ $# -gt 1 ] || deploy/build-static.sh "$programs"
maintainer=${MAINTAINER:-The odoh project}

# Runs one of the programs, which print their own manual and completions: run PROGRAM ARGUMENT...
run() {
  program=$programs/$1
  shift
  if [ "$arch" = "$host_arch" ]; then
    "$program" "$@"
  else
    "qemu-$qemu-static" "$program" "$@"
  fi
}

# Fills a folder with one daemon's files: lay_out FOLDER UNIT_FOLDER ZSH_FOLDER
lay_out() {
  share=$1/usr/share
  install -D "$programs/$name" "$1/usr/bin/$name"
  install -D -m 644 -t "$1/$2" "deploy/$name.service" "deploy/$name.socket"
  install -D -m 644 -t "$share/doc/$name" README.md "configs/$role.toml"
  cp -r docs "$share/doc/$name"
  cat LICENSE-MIT LICENSE-APACHE >"$share/doc/$name/copyright"
  mkdir -p "$share/man/man8" "$share/bash-completion/completions" "$share/zsh/$3" "$share/fish/vendor_completions.d"
  run "$name" manual >"$share/man/man8/$name.8"
  gzip -9n "$share/man/man8/$name.8"
  run "$name" completions bash >"$share/bash-completion/completions/$name"
  run "$name" completions zsh >"$share/zsh/$3/_$name"
  run "$name" completions fish >"$share/fish/vendor_completions.d/$name.fish"
  if [ "$role" = client ]; then
    # postinst copies this once. As a conffile, an upgrade would replace an unedited copy.
    install -D -m 644 deploy/config/client.toml "$share/$name/client.toml"
  else
    install -D -m 644 "deploy/config/$role.toml" "$1/etc/odoh/$role.toml"
  fi
}

maintainer_script() { sed "s/@NAME@/$name/g" "deploy/debian/$1"; }

make_deb() {
  root=$work/$name-deb
  lay_out "$root" lib/systemd/system vendor-completions
  mkdir "$root/DEBIAN"
  [ "$role" = client ] || echo "/etc/odoh/$role.toml" >"$root/DEBIAN/conffiles"
  for script in postinst prerm postrm; do
    maintainer_script "$script" >"$root/DEBIAN/$script"
    chmod 755 "$root/DEBIAN/$script"
  done
  cat >"$root/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: $deb
Maintainer: $maintainer
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: ca-certificates, procps
Section: net
Priority: optional
Description: $summary
 $description.
CONTROL
  dpkg-deb --root-owner-group --build "$root" "$out/${name}_${version}_$deb.deb"
}

# The scriptlets are Debian's scripts. RPM passes the number of versions that remain, where dpkg passes a word.
make_rpm() {
  root=$work/$name-rpm
  lay_out "$root" usr/lib/systemd/system site-functions
  cat >"$work/$name.spec" <<SPEC
Name: $name
Version: $version
Release: 1
Summary: $summary
License: MIT OR Apache-2.0
Packager: $maintainer
AutoReqProv: no
Requires: ca-certificates, /usr/bin/kill
%description
$description.
%post
set -- configure
$(maintainer_script postinst)
%preun
[ "\$1" = 0 ] || exit 0
set -- remove
$(maintainer_script prerm)
%postun
set -- remove
$(maintainer_script postrm)
%files
%doc /usr/share/doc/$name
$(cd "$root" && find . -type f ! -path './usr/share/doc/*' | sed 's/^\.//; s|^/etc/|%config(noreplace) &|')
SPEC
  rpmbuild --quiet -bb --target "$rpm-linux" --buildroot "$root" --define "_topdir $work/rpm" \
    --define "_build_id_links none" --define "_binary_payload w6.xzdio" "$work/$name.spec"
  cp "$work/rpm/RPMS/$rpm/$name-$version-1.$rpm.rpm" "$out"
}

make_archive() {
  archive=odoh-$version-$arch-linux
  install -D -t "$work/$archive" "$programs/odoh-client" "$programs/odoh-relay" "$programs/odoh-target"
  cp -r README.md LICENSE-* configs docs deploy/*.service deploy/*.socket "$work/$archive"
  tar --owner=0 --group=0 --sort=name -czf "$out/$archive.tar.gz" -C "$work" "$archive"
}

# Runs a function once for each daemon, with the variables that describe it.
for_each_daemon() {
  for role in client relay target; do
    name=odoh-$role
    summary="Oblivious DNS over HTTPS (RFC 9230): the $role"
    description=$(run "$name" -h | head -n 1)
    "$1"
  done
}

version=$(run odoh-relay --version)
version=${version#* }
for format in ${FORMATS:-deb ${rpm:+rpm} tar}; do
  case $format in
    deb) for_each_daemon make_deb ;;
    tar) make_archive ;;
    rpm)
      if command -v rpmbuild >/dev/null; then
        for_each_daemon make_rpm
      else
        echo "making no .rpm packages, as rpmbuild is not installed" >&2
      fi
      ;;
    *)
      echo "error: a format must be deb, rpm or tar, not '$format'" >&2
      exit 2
      ;;
  esac
done
cd "$out"
sha256sum -- odoh-* >SHA256SUMS
