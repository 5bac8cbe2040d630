# The object stores that the tests of S3 disks run against. Source it after common.sh.

# Takes a program and the conda-forge package that has it, as Debian has none of them.
install_server() {
    if have "$1"; then return; fi
    if ! have micromamba; then
        # Without the server its tests are skipped, which fails under CI.
        echo "The tests of S3 disks need $1. Put it, or micromamba to fetch it, on PATH." >&2
        return
    fi
    micromamba create --quiet --yes --prefix "$target/tools/$1" \
        --override-channels --channel conda-forge "$2"
    mkdir -p "$target/tools/bin"
    ln -sf "../$1/bin/$1" "$target/tools/bin/$1"
}

# Installs SeaweedFS, and with QCFS_ALL_STORES=1 also MinIO and Garage.
install_servers() {
    install_server weed seaweedfs=4.18
    if [ "${QCFS_ALL_STORES:-}" = 1 ]; then
        install_server minio minio-server=2025.01.20.14.49.07
        install_server garage garage=2.2.0
    fi
}

# With QCFS_ALL_STORES=1, runs the tests of remote disks again on each of the other stores.
test_other_stores() {
    [ "${QCFS_ALL_STORES:-}" = 1 ] || return 0
    for store in minio garage; do
        step "Remote disks on $store"
        QCFS_TEST_STORE=$store cargo test --locked --lib disk::remote::s3
        QCFS_TEST_STORE=$store cargo test --locked --test remote
    done
}
