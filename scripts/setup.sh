#!/usr/bin/env bash
# Set up whatever is missing: MPI, FFTW, parallel HDF5, and .venv with h5py built for MPI.
#
#   scripts/setup.sh         what the solver needs
#   scripts/setup.sh test    the test tools too
#   scripts/setup.sh openmpi only the settings for Open MPI, in the active conda environment
#
# Where system packages may not be installed, .venv becomes a conda-forge environment instead.
# USE_CONDA=1 asks for that outright, and PYTHON chooses the interpreter otherwise.
# docs/install.md covers a cluster's own modules.
set -euo pipefail
cd "$(dirname "$0")/.."

extra=${1:-}
[[ -z $extra || $extra == @(test|openmpi) ]] || { echo "usage: $0 [test|openmpi]" >&2; exit 2; }
venv_python=$PWD/.venv/bin/python

say() { printf 'set-up: %s\n' "$*" >&2; }
fail() { say "$*"; exit 1; }
has() { command -v "$1" >/dev/null; }
pip_install() { "$venv_python" -m pip install --quiet --disable-pip-version-check "$@"; }

# An MPI outside the system's folders comes from a module, and Debian's libraries do not fit it.
site_mpi() { has mpicc && [[ $(command -v mpicc) != @(/usr|)/bin/mpicc ]]; }

has_fftw() {
    local prefix=${FFTW_ROOT:-${FFTW_DIR:-/usr}}
    [[ -e ${FFTW_INCLUDE_DIR:-$prefix/include}/fftw3.h ]] ||
        cc -E -include fftw3.h - </dev/null &>/dev/null
}

# Prints the setting that leads h5py's build to a parallel HDF5; fails if there is none.
parallel_hdf5() {
    local compiler
    if [[ -n ${HDF5_DIR:-} ]]; then
        echo "HDF5_DIR=$HDF5_DIR"
    elif site_mpi; then
        compiler=$(command -v h5pcc) && [[ $compiler != @(/usr|)/bin/h5pcc ]] &&
            echo "HDF5_DIR=${compiler%/bin/h5pcc}"
    else
        pkg-config --exists "hdf5-$(system_mpi)" 2>/dev/null &&
            echo "HDF5_PKGCONFIG_NAME=hdf5-$(system_mpi)"
    fi
}

system_mpi() {
    if [[ $(readlink -f "$(command -v mpicc)") == *mpich* ]]; then echo mpich; else echo openmpi; fi
}

find_python() {
    local name
    for name in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            command -v "$name"
            return
        fi
    done
    return 1
}

missing_packages() {
    "$python" - <<'PYTHON'
import importlib.util, os, sys, sysconfig

name = "python{}.{}".format(*sys.version_info)
if not importlib.util.find_spec("ensurepip"):
    print(f"{name}-venv")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print(f"{name}-dev")
PYTHON
    has cc || echo build-essential
    has_fftw || echo libfftw3-dev
    site_mpi && return
    has mpicc && has mpirun && mpicc -E -include mpi.h -x c - </dev/null &>/dev/null ||
        echo openmpi-bin libopenmpi-dev
    has pkg-config || echo pkg-config
    parallel_hdf5 >/dev/null || echo "libhdf5-$(system_mpi)-dev"
}

# Fails if some are missing and cannot be installed; `packages` then lists them.
install_system_packages() {
    local as_root=()
    read -ra packages <<<"$(missing_packages | tr '\n' ' ')"
    ((${#packages[@]})) || return 0
    if site_mpi || ! has apt-get; then return 1; fi
    if ((EUID != 0)); then
        as_root=(sudo --prompt "set-up: your password, to install ${packages[*]}: ")
        # Nobody is asked for a password who can do without.
        [[ -t 0 && -z $conda ]] || as_root+=(--non-interactive)
        "${as_root[@]}" true 2>/dev/null || return 1
    fi
    say "installing ${packages[*]}"
    "${as_root[@]}" apt-get update -qq || say "could not refresh the package lists"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${packages[@]}" >/dev/null
}

build_h5py() {
    local hdf5
    "$venv_python" -c 'import h5py; assert h5py.h5.get_config().mpi' 2>/dev/null && return
    if ! hdf5=$(parallel_hdf5); then
        say "no parallel HDF5 found (h5pcc or HDF5_DIR), so ranks will write in turn"
        return
    fi
    say "building h5py for MPI (about two minutes)"
    # An isolated build would first compile an old mpi4py, and a cached one may be for another MPI.
    pip_install --upgrade setuptools cython pkgconfig
    (
        export "${hdf5?}" CC=mpicc CFLAGS="${CFLAGS:--O1 -g0}" HDF5_MPI=ON H5PY_SETUP_REQUIRES=0
        pip_install --no-build-isolation --no-cache-dir --no-deps --force-reinstall \
            --no-binary h5py h5py
    )
}

install_python_packages() {
    [[ -x .venv/bin/pip ]] || "$python" -m venv .venv
    say "installing Python packages into .venv"
    if site_mpi; then
        pip_install --no-cache-dir --no-binary mpi4py mpi4py mpi4py-fft
    fi
    pip_install --editable ".${extra:+[$extra]}"
    build_h5py
}

# In an interactive shell these are often functions, which leave their program in a variable.
find_conda() {
    local name
    for name in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        command -v "$name" && return
    done
    return 1
}

# A conda environment has no script of this name, and the manual's commands use it.
write_activate() {
    printf '_sifrk_venv=%q\n' "$PWD/.venv"
    cat <<'SCRIPT'
if typeset -f deactivate >/dev/null; then deactivate; fi
_sifrk_path=$PATH
deactivate() {
    PATH=$_sifrk_path
    unset PYTHONNOUSERSITE _sifrk_path _sifrk_venv
    unset -f deactivate
    hash -r
}
export PATH=$_sifrk_venv/bin:$PATH PYTHONNOUSERSITE=1
hash -r
SCRIPT
}

# The settings go into the environment's own file, so that they hold without activation.
configure_open_mpi() {
    local file=$1/etc/openmpi-mca-params.conf
    [[ -f $file ]] || return 1
    sed -i '/^# sifrk-mpi/,/^# end of sifrk-mpi/d' "$file"  # also unlinks it from conda's cache
    cat >>"$file" <<'SETTINGS'
# sifrk-mpi uses only windows in shared memory, and UCX prints errors where it finds no device.
osc = ^ucx
# Where an interface has both kinds of address, Open MPI 5 takes IPv6 and then finds no route.
btl_tcp_disable_family = 6
# end of sifrk-mpi's settings
SETTINGS
}

install_from_conda_forge() {
    [[ ! -e .venv/pyvenv.cfg ]] || fail ".venv is no conda environment; delete it, and try again"
    if site_mpi && [[ ! $(command -v mpicc) -ef .venv/bin/mpicc ]]; then
        say "this brings its own Open MPI, which may not use a cluster's network: see docs/install.md"
    fi
    # Packages in ~/.local would pass for installed, and hide the environment's own.
    export PYTHONNOUSERSITE=1
    if [[ $(cat .venv/environment.yml 2>/dev/null) != "$(<environment.yml)" ]]; then
        [[ -n $conda ]] || fail "this needs conda, mamba or micromamba, and none is on the PATH"
        say "installing environment.yml into .venv with $conda (a few minutes)"
        local action=create specs
        [[ -d .venv/conda-meta ]] && action=install
        # Given the file itself, conda would mix in the user's own channels.
        mapfile -t specs < <(sed -n '/^dependencies:/,$s/^  - \([^ ]*\).*/\1/p' environment.yml)
        "$conda" "$action" --yes --quiet --prefix "$PWD/.venv" \
            --override-channels --channel conda-forge "${specs[@]}" >&2 ||
            fail "$conda could not install environment.yml"
        cat environment.yml >.venv/environment.yml
    fi
    configure_open_mpi .venv || true
    write_activate >.venv/bin/activate
    pip_install --editable ".${extra:+[$extra]}"
}

if [[ $extra == openmpi ]]; then
    [[ -n ${CONDA_PREFIX:-} ]] && configure_open_mpi "$CONDA_PREFIX" && exit 0
    fail "activate a conda environment with Open MPI first"
fi

# The stamp is written last, so an interrupted set-up goes on at the next call.
stamp=.venv/set-up${extra:+-$extra}
recipe="$PWD $(cat pyproject.toml environment.yml scripts/setup.sh | cksum)"
[[ -x $venv_python && -f $stamp && $(<"$stamp") == "$recipe" ]] && exit 0

conda=$(find_conda) || true
packages=("Python 3.11 or later")
if [[ ${USE_CONDA:-} == 1 || -d .venv/conda-meta ]]; then
    install_from_conda_forge
elif python=$(find_python) && install_system_packages; then
    install_python_packages
elif [[ -n $conda ]]; then
    say "cannot install ${packages[*]}, so everything comes from conda-forge"
    install_from_conda_forge
else
    fail "these system packages are needed, and cannot be installed from here:
    ${packages[*]}
Without root, put conda, mamba or micromamba on the PATH, and set-up will use that instead.
On Debian or Ubuntu, an administrator can install them with apt-get.
On a cluster, load modules for MPI, FFTW and parallel HDF5 first: see docs/install.md."
fi
echo "$recipe" | tee .venv/set-up >"$stamp"
say "done"
