name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  checks:
    uses: ./.github/workflows/ci.yml

  linux:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    strategy:
      matrix:
        include:
          - { arch: x86_64, triple: x86_64-unknown-linux-gnu }
          - { arch: aarch64, triple: aarch64-unknown-linux-gnu }
          - { arch: armv7, triple: armv7-unknown-linux-gnueabihf }
    steps:
      - uses: actions/checkout@v5
      - run: rustup target add ${{ matrix.triple }}
      - run: .ci/packages dist ${{ matrix.arch }}
        env:
          MAINTAINER: ${{ vars.MAINTAINER }}
      - uses: actions/upload-artifact@v4
        with:
          name: linux-${{ matrix.arch }}
          path: dist/odoh-*

  desktop:
    runs-on: ${{ matrix.runner }}
    strategy:
      matrix:
        runner: [macos-latest, macos-15-intel, windows-latest]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: deploy/client-archive.sh dist
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: dist/odoh-*

  publish:
    needs: [checks, linux, desktop]
    runs-on: ubuntu-latest
    permissions:
      attestations: write
      contents: write
      id-token: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true
      - name: Check that the tag is the programs' version
        run: test -e "dist/odoh-${GITHUB_REF_NAME#v}-x86_64-linux.tar.gz"
      - run: cd dist && sha256sum -- odoh-* >SHA256SUMS
      - name: Push the images
        run: |
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          deploy/images.sh dist "docker://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >dist/IMAGES
      - uses: actions/attest-build-provenance@v3
        with:
          subject-checksums: dist/SHA256SUMS
      - uses: actions/attest-build-provenance@v3
        with:
          subject-checksums: dist/IMAGES
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --draft --generate-notes dist/*
