# What the scripts share. Sourcing it changes to the top of the checkout.
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin:$target/tools/bin

step() { printf '\n== %s\n' "$*"; }
fail() { echo "$(basename "$script"): $*" >&2; exit 1; }
have() { command -v "$1" >/dev/null; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

# Prints the comment at the top of the script, and exits with the given code.
usage() {
    sed -n '2,/^[^#]/s/^# \?//p' "$script"
    exit "$1"
}

update_package_lists() {
    have apt-get || fail "install these first, as there is no apt-get here: $*"
    [ -n "${lists_are_fresh:-}" ] || as_root apt-get update -qq
    lists_are_fresh=1
}

# Takes pairs NEED:PACKAGE, where NEED is a program or an absolute path, and installs the Debian
# packages of those that are missing. Starts no service.
install_missing() {
    local pair packages=()
    for pair; do
        have "${pair%:*}" || [[ $pair = /* && -e ${pair%:*} ]] || packages+=("${pair#*:}")
    done
    [ ${#packages[@]} != 0 ] || return 0
    step "Installing ${packages[*]}"
    update_package_lists "${packages[@]}"
    as_root bash -euc '
        policy=/usr/sbin/policy-rc.d
        if [ ! -e $policy ]; then
            trap "rm -f $policy" EXIT
            printf "#!/bin/sh\nexit 101\n" >$policy
            chmod +x $policy
        fi
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            -o DPkg::Lock::Timeout=300 "$@"
    ' bash "${packages[@]}"
}

install_build_tools() {
    have cargo || fail "cargo is missing; install Rust with rustup"
    install_missing cc:gcc /usr/include/stdio.h:libc6-dev fusermount3:fuse3
}

# Makes the directory $scratch. At exit it goes, after a pool at $scratch/mnt has been unmounted.
make_scratch() {
    scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/qcfs-XXXXXX")
    trap remove_scratch EXIT
}

remove_scratch() {
    cd /
    if findmnt --mountpoint "$scratch/mnt" >/dev/null; then
        qcfs umount "$scratch/mnt" || fusermount3 -uz "$scratch/mnt" || true
    fi
    rm -rf --one-file-system "$scratch"
}
