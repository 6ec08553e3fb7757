# Functions that the scripts in this folder share. Source it from the project's root.
# shellcheck shell=bash
tools=$PWD/target/ci-tools
export PATH=$tools/bin:$PATH PYTHONDONTWRITEBYTECODE=1 CARGO_INCREMENTAL=0

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# Runs a command with loopback as its only network, so that no default can reach a real server.
isolated() { unshare --net sh -c 'ip link set lo up && exec "$@"' sh "$@"; }

# Runs a function, unless this script has already run it.
declare -A has_run
once() {
  if [ -z "${has_run[$1]:-}" ]; then
    has_run[$1]=yes
    "$1"
  fi
}

# Installs the named Debian packages, unless they are all installed.
install_packages() {
  dpkg --status "$@" >/dev/null 2>&1 && return
  apt-get update -qq
  # A server that started by itself would use the real network. This policy forbids it.
  (
    if [ ! -e /usr/sbin/policy-rc.d ]; then
      printf '#!/bin/sh\nexit 101\n' | install -m 755 /dev/stdin /usr/sbin/policy-rc.d
      trap 'rm /usr/sbin/policy-rc.d' EXIT
    fi
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
  )
}

# Creates the Python environment of the system checks and their linters.
install_python() {
  python3 -c "import ensurepip" 2>/dev/null || install_packages python3-venv
  python3 -m venv "$tools"
  pip install --quiet --requirement .ci/requirements.txt
}

# Installs what tests/system/lib needs, and any further Debian packages that are named.
install_lab() {
  install_packages iproute2 ldnsutils nsd openssl procps "$@"
  once install_python
}

# Installs a program from crates.io, unoptimised as that compiles sooner: install_crate NAME VERSION
install_crate() {
  CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$tools" "$1" --version "$2"
}

install_cargo_deny() { install_crate cargo-deny 0.22.2; }

# Installs packages from conda-forge into $tools/FOLDER, unless that exists: install_conda FOLDER PACKAGE...
install_conda() {
  [ -d "$tools/$1/bin" ] || micromamba create --quiet --yes --prefix "$tools/$1" --channel conda-forge "${@:2}"
}

# Installs a Rust into $tools/rust that can build for other platforms, as it has the standard library's source.
install_cross_rust() { install_conda rust {rust,rust-src,rust-std-aarch64-apple-darwin}=1.96; }

# Downloads the dependencies, so that cargo can then run without a network.
fetch_crates() { cargo fetch --locked --quiet; }

# Builds unoptimised programs and points ODOH_BIN at them, unless ODOH_BIN already names a folder.
build_programs() {
  if [ -n "${ODOH_BIN:-}" ]; then
    echo "testing the programs in $ODOH_BIN"
    return
  fi
  # With an example among the targets, cargo picks the features that `cargo test` picks, so the two share one build.
  cargo build --locked --quiet --target-dir target --bin=odoh-{client,relay,target,demo} --example vectors
  export ODOH_BIN=$PWD/target/debug
}

# Creates a Debian that can be booted in a container, in the folder $debian, unless it exists.
debian=$tools/debian
make_debian() {
  install_packages mmdebstrap systemd-container
  [ ! -d "$debian" ] || return 0
  local included=(
    systemd-sysv dbus procps ca-certificates network-manager systemd-resolved
    bind9-dnsutils curl dnsmasq-base iproute2 sudo
  )
  rm -rf "$debian.new"
  mmdebstrap --quiet --variant=apt --dpkgopt=force-unsafe-io --include="${included[*]}" bookworm "$debian.new"
  mv "$debian.new" "$debian"
}

# Runs the function check_NAME for each argument, or for each name in the array `checks` if there is no argument.
# shellcheck disable=SC2154
run_checks() {
  local name
  for name in "$@"; do
    if ! printf '%s\n' "${checks[@]}" | grep --fixed-strings --line-regexp -- "$name" >/dev/null; then
      echo "There is no check named '$name'. The checks are:" >&2
      printf '  %s\n' "${checks[@]}" >&2
      exit 2
    fi
  done
  [ $# -gt 0 ] || set -- "${checks[@]}"
  for name in "$@"; do
    step "$name"
    "check_$name"
  done
  step "done"
}
