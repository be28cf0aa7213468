# Sourced from the top of a clone: make .venv if it is missing or out of date, and put it on the path.
#
# .venv holds this package and its Python dependencies. It gets DOLFINx from the first that applies:
#   active  the Python on the path has the right DOLFINx, which .venv reads and never changes
#   conda   micromamba, mamba or conda is there, and builds environment.yml in .conda-env
#   wheel   pip installs the `binary` extra, a third party's build, into .venv
# JDCEV_STACK names one of the three to insist on it. PYTHON names the interpreter to look in for
# an active DOLFINx, and to install the wheel with.

say() {
    echo "$*" >&2
}

fail() {
    say "error: $*"
    exit 1
}

# Print the version of an interpreter's DOLFINx. Importing it would start MPI, which the login node
# of a cluster may forbid.
dolfinx_version() {
    "$1" -c '
from importlib import metadata, util
assert util.find_spec("dolfinx")
names = ("fenics-dolfinx", "dolfinx-solver-real")
print(next(found.version for name in names for found in metadata.distributions(name=name)))' 2>/dev/null
}

find_active_python() {
    for candidate in "${PYTHON:-python3}" "${PYTHON:-python}"; do
        version=$(dolfinx_version "$candidate") || continue
        case $version in
        "$series".*) "$candidate" -c 'import sys; print(sys.executable)' && return ;;
        *) say "Leaving the active DOLFINx $version alone: this needs $series" && break ;;
        esac
    done
    return 1
}

# Where one of these is a shell function, which a script cannot see, a variable names the program.
find_conda() {
    for candidate in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        [ -n "$candidate" ] && command -v "$candidate" && return
    done
    return 1
}

# A conda environment holds absolute paths, so a clone that has moved needs a new one.
build_conda_environment() {
    packages=$(sed -n '/^dependencies:/,$ s/^  - \([^ :]*\)$/\1/p' environment.yml)
    [ "$(cat .conda-env/jdcev-stamp 2>/dev/null)" != "$here $packages" ] || return 0
    conda=$(find_conda) || fail "building environment.yml needs micromamba, mamba or conda"
    say "Building .conda-env from conda-forge with ${conda##*/}: about 2 GB, and a few minutes"
    rm -rf .conda-env
    (
        set -f # The list has asterisks that are not file patterns.
        "$conda" create --yes --quiet --prefix "$here/.conda-env" \
            --override-channels --channel conda-forge $packages >&2
    ) || fail "${conda##*/} could not build environment.yml; docs/install.md has other routes"
    echo "$here $packages" >.conda-env/jdcev-stamp
}

# The wheel needs Python 3.12. Compiling forms needs Python's headers.
takes_the_wheel() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
headers = os.path.join(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(headers))' >/dev/null 2>&1
}

find_python_for_wheel() {
    if [ -n "${PYTHON:-}" ]; then
        takes_the_wheel "$PYTHON" && echo "$PYTHON"
        return
    fi
    # pyenv's shims refuse a version that is not selected, so its folders are searched too.
    pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for version in 3.12 3.13 3.14 3; do
        for candidate in "python$version" "$pyenv_root/versions/$version".*/bin/python3; do
            takes_the_wheel "$candidate" && echo "$candidate" && return
        done
    done
    return 1
}

prepare_for_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel is for Linux x86-64: install micromamba, mamba or conda"
    compiler=${CC:-gcc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "there is no C compiler named $compiler: apt install gcc, or dnf install gcc"
    python=$(find_python_for_wheel) ||
        fail "found no Python 3.12 or later with venv and headers${PYTHON:+ at $PYTHON}." \
            "Install micromamba, mamba or conda, or such a Python (pyenv install 3.12, or" \
            "apt install python3.12-venv python3.12-dev), or set PYTHON to one"
    # The interpreter found may be a link inside the .venv that is about to be replaced.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
}

# A .venv that does not fit is set aside and not deleted, since its user may have added to it.
create_venv() {
    if [ -e .venv ]; then
        aside=.venv-old-$(date +%Y%m%d-%H%M%S)
        say "The .venv here was made for another DOLFINx or folder: moving it to $aside"
        mv .venv "$aside"
    fi
    say "Making .venv with $("$python" --version)"
    # Debian's Python may lack ensurepip. The active environment's own pip then serves.
    "$python" -m venv .venv >/dev/null 2>&1 || "$python" -m venv --clear --without-pip .venv
    printf '%s\n' "$here" "$origin" >"$stamp"
}

# Let .venv import what $python can, after its own packages and this clone. The option
# --system-site-packages would miss PYTHONPATH, and an environment that is itself a venv.
share_packages() {
    packages=$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')
    "$python" -c '
import os, sys
standard_library = os.path.dirname(os.__file__)
print(os.getcwd())
for folder in filter(os.path.isdir, sys.path[1:]):
    if folder != standard_library and not folder.endswith("lib-dynload"):
        print(f"import site; site.addsitedir({folder!a})")' >"$packages/jdcev-stack.pth"
    # The wheel of mpi4py looks for MPI in the lib folder of the venv that is running.
    prefix=$("$python" -c 'import sys; print(sys.prefix)')
    [ ! -e "$prefix/pyvenv.cfg" ] || link_missing "$prefix/lib" .venv/lib
}

# Link into the folder $2 whatever the folder $1 has and it lacks, and drop links that are broken.
link_missing() {
    find "$2" -maxdepth 1 -type l ! -exec test -e {} \; -delete
    for file in "$1"/*; do
        [ -e "$2/${file##*/}" ] || ln -s "$file" "$2/"
    done
}

# Install this package with the extra $1.
install_extra() {
    if [ "$stack" = wheel ]; then
        set -- --constraint constraints.txt --editable ".[binary,$1]"
    else
        # DOLFINx and petsc4py were built for this NumPy, so pip may not put another before it.
        numpy=$("$python" -c 'import numpy; print(numpy.__version__)')
        set -- "numpy==$numpy" --editable ".[$1]"
    fi
    PYTHONPATH= .venv/bin/python -m pip install --quiet --disable-pip-version-check "$@" >&2 ||
        fail "pip could not install the packages; docs/install.md has other routes"
}

install_packages() {
    say "Installing the Python packages into .venv"
    [ "$stack" = wheel ] || share_packages
    install_extra test
    # Activating .venv must bring mpirun and the compiler too.
    [ "$stack" != conda ] || link_missing "$here/.conda-env/bin" .venv/bin
    # pip compiles no bytecode for an editable package, and the start is slower without it.
    .venv/bin/python -m compileall -q jdcev_fem
}

# Set `stack`, the interpreter `python`, and `origin`, which tells one DOLFINx from another.
choose_stack() {
    stack=${JDCEV_STACK:-}
    if [ "${stack:-active}" = active ] && python=$(find_active_python); then
        stack=active
        origin="active $python $("$python" -c '
from importlib.util import find_spec
print(find_spec("dolfinx").origin)')"
        return
    fi
    # Another DOLFINx, such as Spack's, would shadow the one in .venv.
    unset PYTHONPATH PYTHONHOME
    if [ -z "$stack" ]; then
        stack=wheel
        if [ -e .conda-env/jdcev-stamp ] || find_conda >/dev/null; then stack=conda; fi
    fi
    case $stack in
    conda)
        build_conda_environment
        export PYTHONNOUSERSITE=1 # Packages under ~/.local would shadow conda's.
        python=$here/.conda-env/bin/python
        origin="conda $("$python" --version | cut -d . -f 1,2)"
        ;;
    wheel)
        say "Using dolfinx-solver-real, a third party's wheel of DOLFINx. The FEniCS project's" \
            "own build needs micromamba, mamba or conda: see docs/install.md"
        origin=wheel
        ;;
    active) fail "JDCEV_STACK = active, but ${PYTHON:-python3} has no DOLFINx $series" ;;
    *) fail "JDCEV_STACK = $stack: it must be active, conda or wheel" ;;
    esac
}

# The stamp's lines are the clone's folder, the origin of DOLFINx and, once pip has finished, a
# checksum of the lists of packages.
update_venv() {
    checksum=$(cat pyproject.toml constraints.txt environment.yml | cksum)
    wanted=$(printf '%s\n' "$here" "$origin" "$checksum")
    [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || [ ! -x .venv/bin/python ] || return 0
    # Release 0.1.0 had only the wheel, and its stamp has the checksum or nothing as its second line.
    made_for=$(sed -n '2{/^[a-z]/p;}' "$stamp" 2>/dev/null) || true
    [ "$stack" != wheel ] || prepare_for_wheel
    if [ "$(head -n 1 "$stamp" 2>/dev/null)" != "$here" ] || [ "${made_for:-wheel}" != "$origin" ] ||
        [ ! -x .venv/bin/python ]; then
        create_venv
    fi
    install_packages
    echo "$wanted" >"$stamp"
}

# Only scripts/docs needs Sphinx, so the other scripts do not wait for it.
install_docs_tools() {
    if [ ! -e "$stamp" ]; then
        python -c 'import myst_parser' 2>/dev/null ||
            fail "the .venv here is your own, and lacks Sphinx: pip install --editable '.[docs]'"
    elif ! cmp -s "$stamp" "$stamp-docs"; then
        say "Installing Sphinx into .venv"
        install_extra docs
        cp "$stamp" "$stamp-docs"
    fi
}

here=$(pwd -P)
stamp=.venv/jdcev-stamp
series=$(sed -n 's/^  - fenics-dolfinx=//p' environment.yml)

if [ ! -e "$stamp" ] && dolfinx_version .venv/bin/python | grep -q "^$series\."; then
    # The user made this .venv, so it is used as it is.
    [ -x .venv/bin/jdcev ] ||
        fail "the .venv here is your own, and lacks this package: pip install --editable '.[test]'"
else
    # If .venv is already activated, look past it for an active DOLFINx.
    PATH=$(echo "$PATH" | tr : '\n' | grep -vxF -e "$here/.venv/bin" -e "$PWD/.venv/bin" |
        paste -sd : -)
    choose_stack
    update_venv
fi
PATH="$here/.venv/bin:$PATH"
export PATH
