# shellcheck shell=bash
# Set-up shared by the scripts here, bench/run and .ci/run, which source this file.
# Each need_* function installs only what is missing, and says so first.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck disable=SC2034
cache=$HOME/.cache/tenrel

# The scripts change folder, which would move a relative path.
if [[ -n ${CARGO_TARGET_DIR:-} && $CARGO_TARGET_DIR != /* ]]; then
    export CARGO_TARGET_DIR=$PWD/$CARGO_TARGET_DIR
fi

say() { printf '==> %s\n' "$*" >&2; }
fail() { printf 'error: %s\n' "$*" >&2; exit 1; }
have() { command -v "$1" >/dev/null; }

apt_get() {
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get "$@")
    if [[ $EUID -ne 0 ]]; then
        have sudo || fail "this needs root, and there is no sudo. Run as root: apt-get $*"
        command=(sudo "${command[@]}")
    fi
    "${command[@]}" >&2
}

update_apt() {
    [[ -z ${apt_is_current:-} ]] || return 0
    apt_get update -q
    apt_is_current=yes
}

# need_packages PACKAGE...: Debian packages.
need_packages() {
    have apt-get || fail "cannot install packages here. Install your system's equivalents of Debian's: $*"
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    [[ ${#missing[@]} -gt 0 ]] || return 0
    say "Installing with apt-get: ${missing[*]}"
    update_apt
    apt_get install -qy --no-install-recommends "${missing[@]}"
}

need_homebrew_llvm() {
    have brew || fail "on macOS, LLVM comes from Homebrew: install it from https://brew.sh"
    say "The set-up for macOS is untested."
    local formula
    for formula in llvm@19 zstd; do
        brew list --versions "$formula" >/dev/null && continue
        say "Installing with Homebrew: $formula"
        brew install "$formula" >&2
    done
    LLVM_SYS_191_PREFIX=${LLVM_SYS_191_PREFIX:-$(brew --prefix llvm@19)}
    LIBRARY_PATH=$(brew --prefix zstd)/lib${LIBRARY_PATH:+:$LIBRARY_PATH}
    export LLVM_SYS_191_PREFIX LIBRARY_PATH
}

need_llvm() {
    if [[ $(uname) == Darwin ]]; then
        need_homebrew_llvm
    elif have apt-get; then
        need_packages build-essential ca-certificates pkg-config llvm-19-dev libpolly-19-dev libzstd-dev zlib1g-dev
    elif [[ -z ${LLVM_SYS_191_PREFIX:-} ]] && ! have llvm-config-19; then
        fail "install a C compiler and LLVM 19 with its headers, and set LLVM_SYS_191_PREFIX to LLVM's folder"
    fi
}

cargo_is_at_least() {
    local found
    found=$(cargo --version 2>/dev/null | cut -d ' ' -f 2) || return 1
    [[ $(printf '%s\n' "$1" "$found" | sort -V | sed -n 1p) == "$1" ]]
}

# Leaves the user's default toolchain and shell profile as they are.
need_rust() {
    local version cargo_bin=${CARGO_HOME:-$HOME/.cargo}/bin
    version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$root/Cargo.toml")
    cargo_is_at_least "$version" && return
    export PATH=$cargo_bin:$PATH
    cargo_is_at_least "$version" && return

    if ! have rustup; then
        have curl || need_packages curl ca-certificates
        say "Installing Rust $version with rustup, from https://sh.rustup.rs. To use it yourself, add $cargo_bin to PATH."
        curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --profile minimal --default-toolchain "$version" >&2
    elif ! rustup run "$version" cargo --version >/dev/null 2>&1; then
        say "Installing Rust $version with rustup"
        rustup toolchain install "$version" --profile minimal --no-self-update >&2
    fi
    export RUSTUP_TOOLCHAIN=$version
    hash -r
    cargo_is_at_least "$version" || fail "Rust $version is installed, but $(command -v cargo) is not rustup's cargo"
}

need_build_tools() {
    need_llvm
    need_rust
}

# Sets $python. On Debian that is the system's, which is also the one inside PL/Python.
need_python() {
    if have apt-get; then
        need_packages python3 python3-venv
        python=/usr/bin/python3
    else
        python=$(command -v python3) || fail "install Python 3.11 or later"
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || fail "$python is older than Python 3.11"
}

# Needs $python.
target_folder() {
    (cd "$root" && cargo metadata --locked --no-deps --format-version 1) |
        "$python" -c 'import json, sys; print(json.load(sys.stdin)["target_directory"])'
}

# Sets $TENREL to an optimised build, unless it names one already. Needs $python.
need_release_build() {
    if [[ -z ${TENREL:-} ]]; then
        need_build_tools
        say "Building Tenrel"
        (cd "$root" && cargo build --release --locked --bin tenrel)
        TENREL=$(target_folder)/release/tenrel
    fi
    export TENREL
}

# need_venv FOLDER REQUIREMENTS...: made again when the requirements or Python's version change.
need_venv() {
    need_python
    local wanted files=("${@:2}")
    wanted=$("$python" --version && cat "${files[@]}")
    [[ $(cat "$1/installed.txt" 2>/dev/null) == "$wanted" ]] && return
    say "Installing with pip, into $1: $(grep -ho '^[a-z][^; ]*' "${files[@]}" | tr '\n' ' ')"
    "$python" -m venv --clear "$1"
    "$1/bin/python" -m pip install --quiet "${files[@]/#/--requirement=}" >&2
    printf '%s\n' "$wanted" >"$1/installed.txt"
}

# Sets $TENREL_ONNX_PYTHON to a Python with ONNX and ONNX Runtime, and $TENREL_ONNX_NODE_TESTS to a folder of ONNX's
# node tests, exported once for each version of them and the script.
need_onnx() {
    local source=$root/frontend/models/tests/node_tests
    need_venv "$cache/onnx-venv" "$source/requirements.txt"
    export TENREL_ONNX_PYTHON=$cache/onnx-venv/bin/python
    TENREL_ONNX_NODE_TESTS=$cache/onnx-node-tests/$(cat "$source/requirements.txt" "$source/export.py" | cksum | cut -d ' ' -f 1)
    export TENREL_ONNX_NODE_TESTS
    [[ -d $TENREL_ONNX_NODE_TESTS ]] && return
    say "Exporting ONNX's node tests into $TENREL_ONNX_NODE_TESTS"
    "$TENREL_ONNX_PYTHON" -B "$source/export.py" "$TENREL_ONNX_NODE_TESTS.partial"
    mv "$TENREL_ONNX_NODE_TESTS.partial" "$TENREL_ONNX_NODE_TESTS"
}

# Sets $package_python to a Python with the libraries of the package's tests, and $package_path to a folder that has the
# package with its debug build. `--tests` gives the dependencies the features that `cargo test` has built them with.
need_package() {
    need_venv "$cache/package-venv" "$root/python/tests/requirements.txt"
    package_python=$cache/package-venv/bin/python package_path=$(target_folder)/debug/python
    (cd "$root" && cargo build --workspace --locked --lib --tests)
    rm -rf "$package_path" && mkdir "$package_path" && cp -R "$root/python/tenrel" "$package_path"
    local suffix=so
    [[ $(uname) != Darwin ]] || suffix=dylib
    ln -s "../../lib_native.$suffix" "$package_path/tenrel/_native.abi3.so"
}

# Sets $TENREL_PTXAS to NVIDIA's assembler, which needs no GPU.
need_ptxas() {
    need_venv "$cache/ptxas-venv" "$root/backends/llvm/tests/requirements.txt"
    TENREL_PTXAS=$(find "$cache/ptxas-venv/lib" -type f -name ptxas)
    export TENREL_PTXAS
}
