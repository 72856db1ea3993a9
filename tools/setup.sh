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
  r-cran-nnet r-cran-ordinal r-cran-aer r-cran-estimatr r-cran-gee r-cran-glmmtmb r-cran-metadat
  r-cran-metafor r-cran-plm r-cran-broom r-cran-cmprsk r-cran-emmeans r-cran-future r-cran-lmtest
  r-cran-matchit r-cran-mice r-cran-mitml
  pandoc qpdf xz-utils
)

# Makes the conda-forge environment $1 from the packages that follow, unless it has just those, and
# puts its programs first on the path. Delete the folder to get newer versions.
use_conda() {
  local prefix=$root/$1
  shift
  if [ "$(cat "$prefix/wanted" 2>/dev/null)" != "$*" ]; then
    if ! command -v micromamba >/dev/null; then
      echo "This needs micromamba, to install from conda-forge: $*" >&2
      exit 1
    fi
    step "Installing from conda-forge into ${prefix#"$root"/}: $*"
    rm -rf "$prefix"
    micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@"
    echo "$*" >"$prefix/wanted"
  fi
  export PATH="$prefix/bin:$PATH"
}

# Switches to the newest R, with pkgdown, every package that DESCRIPTION names, and none of
# the user's own.
use_current_r() {
  local packages
  mapfile -t packages < <(
    sed -n '/^Imports:/,/^VignetteBuilder:/s/^ \+\([[:alnum:].]*\).*/r-\L\1/p' DESCRIPTION |
      grep -vxE 'r-(graphics|grdevices|parallel|splines|stats|stats4|tools|utils)'
  )
  use_conda out/current/conda r-base make pandoc r-pkgdown "${packages[@]}"
  unset R_HOME R_LIBS R_LIBS_SITE
  export R_LIBS_USER=$root/out/current/library
}

# Builds the package into the library $1, where the tools' R processes then find it first. Further
# arguments go to R CMD INSTALL.
install_package() {
  step "Building fulcrum into $1"
  mkdir -p "$1"
  export R_LIBS="$root/$1${R_LIBS:+:$R_LIBS}"
  # The objects in src may have been compiled for another R.
  NOT_CRAN=true R CMD INSTALL --preclean --library="$1" "${@:2}" .
}

# Builds into $1/library without link-time optimization, so that a change to the core takes seconds.
install_draft() {
  CARGO_TARGET_DIR=$root/$1/target CARGO_PROFILE_RELEASE_LTO=off \
    CARGO_PROFILE_RELEASE_INCREMENTAL=true CARGO_PROFILE_RELEASE_CODEGEN_UNITS=256 \
    install_package "$1/library" --no-docs --no-test-load
}

# Makes a folder, $scratch, that goes away when the tool ends, as does any work left running.
make_scratch() {
  scratch=$(mktemp -d)
  trap 'for job in $(jobs -p); do kill -- "-$job" 2>/dev/null || true; done; rm -rf "$scratch"' EXIT
}

# Starts the function $1 beside the other work. `finish` waits for each, and prints its output.
started=()
start() {
  set -m
  "$1" >"$scratch/$1.log" 2>&1 </dev/null &
  set +m
  started+=("$1:$!")
}

finish() {
  local job failed=()
  for job in "${started[@]}"; do
    wait "${job#*:}" || failed+=("${job%:*}")
    cat "$scratch/${job%:*}.log"
  done
  [ ${#failed[@]} -eq 0 ] || { step "Failed: ${failed[*]}" && exit 1; }
}

# Copies the project to $1, without anything that was built.
copy_sources() {
  mkdir -p "$1"
  tar -c --exclude=./.git --exclude=./out --exclude=./src/rust/target --exclude='*.o' \
    --exclude='*.so' --exclude=./src/Makevars . | tar -x -C "$1"
}

# Runs R CMD check on a tarball with no network look-ups, and fails on an error or a warning.
# Debian lacks some of the suggested packages, whose tests `tools/check current` runs.
check_tarball() {
  mkdir -p "$scratch"/repository/{src/contrib,web/packages}
  touch "$scratch/repository/src/contrib/PACKAGES"
  # With --as-cran, it asks the repository who maintains those.
  Rscript -e 'saveRDS(data.frame(Package = "", Maintainer = "")[0L, ], commandArgs(TRUE))' \
    "$scratch/repository/web/packages/packages.rds"
  echo "options(repos = c(CRAN = 'file://$scratch/repository'))" >"$scratch/Rprofile"
  R_PROFILE_USER="$scratch/Rprofile" _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=0 \
    _R_CHECK_FORCE_SUGGESTS_=false R CMD check --no-manual --output="$scratch" "$@"
  if grep -E '^Status:.*(ERROR|WARNING)' "$scratch/fulcrum.Rcheck/00check.log"; then
    exit 1
  fi
}
