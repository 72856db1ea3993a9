#!/bin/sh
# Finds a recent enough Rust and the target that suits R, and writes the Makevars file named by $1
# from its template.
set -eu
makevars=$1
oldest=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' src/rust/Cargo.toml)

refuse() {
  rule=------------------------------------------------------------------------
  printf '%s\n%s\n\n%s\nThen restart R and install fulcrum again.\n%s\n' "$rule" "$1" "$2" "$rule" >&2
  exit 1
}

refuse_rust() {
  refuse "fulcrum needs cargo and rustc $oldest or later to build, but $1." \
    'Install Rust with rustup (https://rustup.rs), or run "rustup update".'
}

PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin"
for tool in cargo rustc; do
  found=$("$tool" --version 2>/dev/null) || refuse_rust "$tool was not found"
  echo "Using $found"
  minor=$(echo "$found" | sed -n 's/^[a-z]* 1\.\([0-9]*\).*/\1/p')
  [ "${minor:-999}" -ge "${oldest#1.}" ] || refuse_rust "this is $found"
done

# The library must suit R, which may run under emulation, and on Windows is never built by the
# Microsoft compiler that Rust prefers. Elsewhere Rust's own default is right.
rscript=${R_HOME:-$(R RHOME)}/bin${R_ARCH_BIN:-}/Rscript
platform=$("$rscript" --vanilla -e 'cat(R.version$arch, R.version$os)')
case $platform in
  "x86_64 mingw"*) triple=x86_64-pc-windows-gnu ;;
  "aarch64 mingw"*) triple=aarch64-pc-windows-gnullvm ;;
  *mingw*) refuse "fulcrum cannot be built for this R ($platform)." "Install a 64-bit R." ;;
  "x86_64 darwin"* | "aarch64 darwin"*) triple=${platform%% *}-apple-darwin ;;
  *) triple= ;;
esac
if [ -n "$triple" ]; then
  echo "Building for $triple"
  libraries=$(rustc --print target-libdir --target "$triple" 2>/dev/null | tr -d '\r')
  [ -d "$libraries" ] ||
    refuse "This R needs Rust's target $triple, which is not installed." \
      "In a terminal, run: rustup target add $triple"
fi

# Developers keep the compiled crates for the next build. Anyone else gets a clean tree, since
# R's checks would scan what was left.
case ${NOT_CRAN:-} in
  true | True | TRUE | T)
    target=${CARGO_TARGET_DIR:-rust/target}
    flags=
    ;;
  *)
    target=cargo-build/target
    flags="-j 2"
    ;;
esac

sed -e "s|@RUST_BIN@|$(dirname "$(command -v cargo)")|" \
  -e "s|@TARGET_DIR@|$target|" \
  -e "s|@TRIPLE@|$triple|" \
  -e "s|@CARGO_FLAGS@|$flags${triple:+ --target $triple}|" \
  "$makevars.in" >"$makevars"
