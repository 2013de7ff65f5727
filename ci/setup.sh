# shellcheck shell=bash
# Sourced by every script. On Debian it installs what is lacking, through sudo
# unless it runs as root. Elsewhere it names the packages. It prints only to standard error.

unset CDPATH
ROOT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
RUST_VERSION=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' "$ROOT/Cargo.toml")
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

die() {
    echo "$0: $*" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

can_be_root() {
    ((EUID == 0)) || { have sudo && sudo true; }
}

as_root() {
    can_be_root || die "as root, run: $*"
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

apt_get() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@" >&2
}

update_package_lists() {
    # One broken source fails the update, but the others are still of use.
    [[ -n ${lists_updated-} ]] || apt_get update || true
    lists_updated=yes
}

install_packages() {
    have apt-get || die "install what Debian calls: $*"
    can_be_root || die "as root, run: apt-get update && apt-get install $*"
    echo "Installing $*" >&2
    update_package_lists
    # A package from backports, such as qemu-utils, can stand in the way of the stable ones.
    LC_ALL=C apt-get install --simulate --no-install-recommends "$@" |
        sed -n 's/^Remv \([^ ]*\).*/Removing \1, which conflicts with them/p' >&2
    apt_get install --yes --no-install-recommends "$@"
}

# Takes pairs of the form PROGRAM:PACKAGE.
need() {
    local pair missing=()
    for pair; do
        have "${pair%:*}" || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

new_enough() {
    printf '%s\n' "$RUST_VERSION" "$1" | sort --version-sort --check=quiet
}

have_rust() {
    have cargo && new_enough "$(rustc --version 2>/dev/null | cut -d' ' -f2)"
}

# The version of a package that apt would install, if any.
offered() {
    LC_ALL=C apt-cache policy "$1" 2>/dev/null | sed -n 's/ *Candidate: \([0-9]\)/\1/p'
}

# Debian's installer enables the security suite, but debootstrap does not. Mirrors keep it beside
# the main archive.
need_security_suite() {
    # shellcheck disable=SC2016 # These are apt's variables.
    local sources format='$(ORIGIN) $(CODENAME) $(REPO_URI)' origin codename mirror
    sources=$(apt-get indextargets --format "$format" 2>/dev/null | grep '^Debian [a-z]*\(-security\)\? ') || return 0
    read -r origin codename mirror <<<"$sources"
    [[ $sources != *-security* && $codename != sid ]] || return 0
    local list=/etc/apt/sources.list.d/$codename-security.list
    can_be_root && [[ ! -e $list ]] || return 0
    echo "Adding $origin's security suite in $list, for its Rust compiler" >&2
    as_root tee "$list" >/dev/null <<<"deb ${mirror%/}-security $codename-security main"
    apt_get update || true
    # A mirror that lacks it would make every later update fail.
    new_enough "$(offered rustc-web)" || as_root rm "$list"
}

need_rust() {
    need cc:gcc
    [[ -e /usr/include/stdio.h ]] || ! have apt-get || install_packages libc6-dev
    have_rust && return
    if ! have rustup; then
        ! have apt-get || ! can_be_root || update_package_lists
        # Debian's security updates keep a recent compiler, for the sake of the browsers.
        new_enough "$(offered rustc-web)" || [[ -n $(offered rustup) ]] || need_security_suite
        if new_enough "$(offered rustc-web)"; then
            install_packages rustc-web cargo-web ca-certificates
        elif [[ -n $(offered rustup) ]]; then
            install_packages rustup ca-certificates
        else
            die "install rustup, or Rust $RUST_VERSION or later (Debian: rustc-web, in the security suite)"
        fi
    fi
    if have rustup; then
        rustup toolchain install "$RUST_VERSION" --profile minimal --no-self-update >&2
        export RUSTUP_TOOLCHAIN=$RUST_VERSION
    fi
    hash -r
    have_rust || die "Rust $RUST_VERSION or later must come first on PATH"
}

need_lints() {
    need shellcheck:shellcheck
    { cargo fmt --version && cargo clippy --version; } &>/dev/null && return
    if have rustup; then
        rustup component add rustfmt clippy >&2
    else
        install_packages rustfmt-web rust-web-clippy
    fi
}

# littlefs2, a peer in the flash benchmark, generates its bindings with libclang.
need_flash_peers() {
    compgen -G '/usr/lib/llvm-*/lib/libclang.so*' >/dev/null || ! have apt-get ||
        install_packages libclang-dev
}

need_guest() {
    need qemu-system-x86_64:qemu-system-x86 busybox:busybox-static sg_inq:sg3-utils lsscsi:lsscsi
    # osd-vm downloads its kernel through apt, once, which takes current package lists.
    if have apt-get && ! compgen -G "${XDG_CACHE_HOME:-$HOME/.cache}/osd-vm/kernel-*" >/dev/null &&
        { ((EUID == 0)) || sudo --non-interactive true 2>/dev/null; }; then
        update_package_lists
    fi
}

need_board() {
    need qemu-system-riscv64:qemu-system-misc
}

# Prints the linker for a target without an operating system, given its name in LLD. Debian's
# compiler brings none, and its usual LLD is too old for what that compiler writes.
cross_linker() {
    local own llvm
    own=$(rustc --print target-libdir)/../bin/rust-lld
    if [[ -x $own ]]; then
        echo "$own"
        return
    fi
    llvm=$(rustc --version --verbose | sed -n 's/^LLVM version: \([0-9]*\).*/\1/p')
    if have apt-get; then
        need "$1-$llvm:lld-$llvm" && echo "$1-$llvm"
    else
        need "$1:lld" && echo "$1"
    fi
}

have_target() {
    [[ -d $(rustc --print target-libdir --target "$1") ]] ||
        { have rustup && timeout 120 rustup target add "$1" &>/dev/null; }
}

# As cross_build, with clippy on our own crates. As a wrapper it lints while it builds, so their
# dependencies are compiled only once.
cross_lint() {
    local clippy=clippy-driver
    if ! have_target "$1"; then
        clippy=/usr/bin/clippy-driver
        [[ -x $clippy ]] || install_packages rust-web-clippy
    fi
    RUSTC_WORKSPACE_WRAPPER=$clippy CLIPPY_ARGS=-Dwarnings cross_build "$@"
}

# Runs cargo build for a target without an operating system: TARGET, then cargo's arguments.
cross_build() {
    local target=$1
    shift
    if have_target "$target"; then
        cargo build --target "$target" "$@"
        return
    fi
    # Without a prebuilt `core`, Debian's compiler builds one from source.
    [[ -x /usr/bin/cargo && -d $(/usr/bin/rustc --print sysroot 2>/dev/null)/lib/rustlib/src/rust/library ]] ||
        install_packages rustc-web cargo-web rust-web-src
    RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 /usr/bin/cargo build --target "$target" -Zbuild-std=core,alloc "$@"
}

# Builds in release mode, and sets PROGRAMS to the folder that holds the results.
build_release() {
    (cd "$ROOT" && cargo build --release --locked "$@")
    PROGRAMS=$(cd "$ROOT" && cargo metadata --no-deps --format-version 1 |
        sed 's/.*"target_directory":"\([^"]*\)".*/\1/')/release
    export PROGRAMS
}
