# shellcheck shell=bash
# What the set-up scripts share. Each makes ~/.splitrt, the environment in which `splitrt launch` looks for splitrt.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
environment=$HOME/.splitrt
python=${PYTHON:-python3}

fail() {
    echo "$*" >&2
    exit 2
}

check_python() {
    "$python" -c 'import sys; sys.exit(sys.maxsize < 2**32)' ||
        fail "This is a 32-bit system, for which there is no torch. Install a 64-bit one."
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "$python is older than 3.10. Name a newer one in PYTHON. JetPack 4 and 5 have no torch for it."
    "$python" -c 'import ensurepip' 2>/dev/null || fail "Python cannot make environments. Run: sudo apt install python3-venv"
}

pip_install() {
    "$environment/bin/python" -m pip install "$@"
}

# What `splitrt launch --install` runs on a host. It knows which torch suits a machine, and how to keep one.
installer() {
    "$environment/bin/python" "$checkout/splitrt/_launch/installer.py" "$@"
}

check_and_finish() {
    "$environment/bin/splitrt" doctor
    echo "splitrt is ready at $environment/bin/splitrt"
}
