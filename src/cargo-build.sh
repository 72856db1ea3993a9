#!/bin/sh
# Builds the static library. Arguments go to cargo. A release tarball brings its crates with it.
set -eu
if [ -f rust/vendor.tar.xz ]; then
  mkdir -p cargo-build/home
  tar -xJf rust/vendor.tar.xz -C cargo-build
  CARGO_HOME=$(pwd)/cargo-build/home
  export CARGO_HOME
  set -- "$@" --offline \
    --config 'source.crates-io.replace-with="bundled"' \
    --config 'source.bundled.directory="cargo-build/vendor"'
fi
exec cargo build --lib --release --locked --manifest-path rust/Cargo.toml "$@"
