# Sourced by the other tools. Moves to the project's root and defines how to get R and build.
# shellcheck shell=bash
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
export PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"

step() {
  printf '\n== %s\n' "$*"
}

# Whether what a Debian package provides is here, however it was installed.
is_present() {
  case $1 in
    r-base-dev) command -v R && command -v make && command -v cc && [ -e "$(R RHOME)/etc/Makeconf" ] &&
      { ! command -v dpkg || ! dpkg -s r-base-core || dpkg -s r-base-dev; } ;;
    r-cran-*) grep -qix "${1#r-cran-}" <<<"$r_packages" ;;
    xz-utils) command -v xz ;;
    *) command -v "$1" || dpkg -s "$1" ;;
  esac >/dev/null 2>&1
}

# Installs those of the named Debian packages that are missing, and says so first.
need() {
  local package missing=() as_root=() r_packages
  r_packages=$(Rscript -e 'cat(.packages(all.available = TRUE), sep = "\n")' 2>/dev/null || true)
  for package in "$@"; do
    is_present "$package" || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if ! command -v apt-get >/dev/null; then
    echo "Please install the equivalents of these Debian packages: ${missing[*]}" >&2
    exit 1
  fi
  step "Installing from Debian's packages: ${missing[*]}"
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

to_build=(r-base-dev r-cran-survival r-cran-generics)
to_check=(
  r-cran-testthat r-cran-withr r-cran-lintr r-cran-roxygen2 r-cran-knitr r-cran-rmarkdown
  r-cran-mass r-cran-mgcv r-cran-minpack.lm r-cran-tibble r-cran-data.table r-cran-haven
  r-cran-dplyr r-cran-ggplot2 r-cran-bit64 r-cran-gnm r-cran-rms r-cran-sandwich r-cran-boot
  r-cran-nlme r-cran-pscl r-cran-lme4 r-cran-lmertest r-cran-geepack r-cran-survey
  r-cran-nnet r-cran-ordinal
  pandoc qpdf xz-utils
)

# Builds the package into out/library, where the tools' R processes then find it first.
install_package() {
  step "Building fulcrum into out/library"
  mkdir -p out/library
  export R_LIBS="$root/out/library${R_LIBS:+:$R_LIBS}"
  NOT_CRAN=true R CMD INSTALL --library=out/library "$@" .
}

# Makes a folder, $scratch, that goes away when the tool ends.
make_scratch() {
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
}

# Copies the project to $1, without anything that was built.
copy_sources() {
  mkdir -p "$1"
  tar -c --exclude=./.git --exclude=./out --exclude=./src/rust/target --exclude='*.o' \
    --exclude='*.so' --exclude=./src/Makevars . | tar -x -C "$1"
}

# Runs R CMD check on a tarball with no network look-ups, and fails on an error or a warning.
check_tarball() {
  mkdir -p "$scratch/repository/src/contrib"
  touch "$scratch/repository/src/contrib/PACKAGES"
  echo "options(repos = c(CRAN = 'file://$scratch/repository'))" >"$scratch/Rprofile"
  R_PROFILE_USER="$scratch/Rprofile" _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=0 \
    R CMD check --no-manual --output="$scratch" "$@"
  if grep -E '^Status:.*(ERROR|WARNING)' "$scratch/fulcrum.Rcheck/00check.log"; then
    exit 1
  fi
}
