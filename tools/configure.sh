#!/bin/sh
# Finds a recent enough Rust, and writes the Makevars file named by $1 from its template.
set -eu
makevars=$1
oldest=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' src/rust/Cargo.toml)

refuse() {
  cat >&2 <<MESSAGE
------------------------------------------------------------------------
fulcrum needs cargo and rustc $oldest or later to build, but $1.

Install Rust with rustup (https://rustup.rs), or run "rustup update" if
you already have it. Then restart R and install fulcrum again.
------------------------------------------------------------------------
MESSAGE
  exit 1
}

PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin"
for tool in cargo rustc; do
  found=$("$tool" --version 2>/dev/null) || refuse "$tool was not found"
  echo "Using $found"
  minor=$(echo "$found" | sed -n 's/^[a-z]* 1\.\([0-9]*\).*/\1/p')
  [ "${minor:-999}" -ge "${oldest#1.}" ] || refuse "this is $found"
done

# Developers keep the compiled crates for the next build. Anyone else gets a clean tree, since
# R's checks would scan what was left.
if [ -n "${NOT_CRAN:-}" ]; then
  target=${CARGO_TARGET_DIR:-rust/target}
  flags=
else
  target=cargo-build/target
  flags="-j 2"
fi

sed -e "s|@RUST_BIN@|$(dirname "$(command -v cargo)")|" \
  -e "s|@TARGET_DIR@|$target|" \
  -e "s|@CARGO_FLAGS@|$flags|" \
  "$makevars.in" >"$makevars"
