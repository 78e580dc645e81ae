#!/usr/bin/env bash
# Runs the default tests in two environments, and trains across the two:
#   old   the oldest supported Python, with exactly the lower bounds that pyproject.toml declares
#   new   the newest Python and torch, beside the oldest Flower that it declares
# It downloads several GB the first time, so CI does not run it.
#
#   scripts/compat.sh [old | new] [PYTEST_ARGUMENT...]
#
# OLD_ENVIRONMENT and NEW_ENVIRONMENT name their folders, and OLD_PYTHON and NEW_PYTHON the interpreters that make them.
set -euo pipefail
cd "$(dirname "$0")/.."

cache=${XDG_CACHE_HOME:-$HOME/.cache}/splitrt-compat
old=${OLD_ENVIRONMENT:-$cache/py310}
new=${NEW_ENVIRONMENT:-$cache/py313}

# The environment, its interpreter, and `flower` or nothing.
prepare() {
    local python=$1/bin/python
    [[ -x $python ]] || "$2" -m venv "$1"
    "$python" -m pip install --quiet packaging tomli
    "$python" scripts/lower_bounds.py pin "${@:3}" >"$1/bounds.txt"
    "$python" -m pip install --quiet --editable '.[dev]' --requirement "$1/bounds.txt"
    "$python" scripts/lower_bounds.py check "${@:3}"
    "$python" -m pip check
}

case ${1:-} in
old)
    prepare "$old" "${OLD_PYTHON:-python3.10}"
    "$old/bin/python" -m pytest --numprocesses logical --maxprocesses 8 --dist loadgroup "${@:2}"
    ;;
new)
    prepare "$new" "${NEW_PYTHON:-python3.13}" flower
    "$new/bin/python" -m pytest --numprocesses logical --maxprocesses 8 --dist loadgroup "${@:2}"
    ;;
*)
    status=0
    scripts/compat.sh old "$@" || status=1
    scripts/compat.sh new "$@" || status=1
    SPLITRT_OLD_PYTHON=$old/bin/python "$new/bin/python" -m pytest -m system tests/package/test_mixed_versions.py || status=1
    exit $status
    ;;
esac
