# Sourced from the top of a clone: make .venv if it is missing or out of date, and activate it.
# PYTHON names the interpreter to make it with; otherwise one is looked for.

fail() {
    echo "error: $*" >&2
    exit 1
}

# The DOLFINx wheel needs Python 3.12. Compiling forms needs Python's headers.
usable() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
headers = os.path.join(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(headers))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        usable "$PYTHON" && echo "$PYTHON"
        return
    fi
    # pyenv's shims refuse a version that is not selected, so its folders are searched too.
    pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "${HOME:-}/.pyenv")}
    for version in 3.12 3.13 3.14 3; do
        for candidate in "python$version" "$pyenv_root/versions/$version".*/bin/python3; do
            usable "$candidate" && echo "$candidate" && return
        done
    done
    return 1
}

create() {
    python=$(find_python) ||
        fail "found no Python 3.12 or later with venv and headers${PYTHON:+ at $PYTHON}." \
            "Install one (pyenv install 3.12, or apt install python3.12-venv python3.12-dev)," \
            "or set PYTHON to one"
    # The interpreter found may be a link inside the .venv that is about to be replaced.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    echo "Making .venv with $("$python" --version)" >&2
    rm -rf .venv
    mkdir .venv
    : >"$stamp"
    "$python" -m venv .venv
}

# The wheel must not be installed over another DOLFINx or PETSc.
takes_the_wheel() {
    usable .venv/bin/python && .venv/bin/python -c '
import sys
from importlib.util import find_spec as has
sys.exit(bool((has("dolfinx") or has("petsc4py")) and not has("dolfinx_solver")))'
}

prepare() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel is for Linux x86-64: use conda or Docker (docs/install.md)"
    compiler=${CC:-gcc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "there is no C compiler named $compiler: apt install gcc, or dnf install gcc"
    if [ -e .venv ] && [ ! -e "$stamp" ]; then
        takes_the_wheel ||
            fail "the .venv here has no usable Python 3.12, or another DOLFINx: move it away"
    elif [ "$(head -n 1 "$stamp" 2>/dev/null)" != "$here" ] || ! usable .venv/bin/python; then
        # An environment holds absolute paths, so a clone that has moved needs a new one.
        create
    fi
    echo "$here" >"$stamp"
    echo "Installing the packages, which takes a minute or two" >&2
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --constraint constraints.txt --editable ".[binary,test]" >&2 ||
        fail "pip could not install the packages; docs/install.md has other routes"
    # pip compiles no bytecode for an editable package, and the start is slower without it.
    .venv/bin/python -m compileall -q jdcev_fem
    echo "$wanted" >"$stamp"
}

# Another DOLFINx, such as Spack's, would shadow the one in .venv.
unset PYTHONPATH PYTHONHOME

here=$(pwd -P)
stamp=.venv/jdcev-stamp
wanted="$here
$(cat pyproject.toml constraints.txt | cksum)"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || [ ! -x .venv/bin/python ]; then
    prepare
fi
PATH="$here/.venv/bin:$PATH"
export PATH
