#!/usr/bin/env bash
# Runs the default tests on the oldest and the newest supported Python and torch, and trains across the two.
# It downloads several GB the first time, so CI does not run it.
#
#   scripts/compat.sh [OLD_ENVIRONMENT NEW_ENVIRONMENT]
#
# OLD_PYTHON and NEW_PYTHON name the interpreters from which missing environments are made.
set -euo pipefail
cd "$(dirname "$0")/.."

cache=${XDG_CACHE_HOME:-$HOME/.cache}/splitrt-compat
old=${1:-$cache/py310}
new=${2:-$cache/py313}

prepare() {
    local environment=$1 python=$2
    shift 2
    [[ -x $environment/bin/python ]] || "$python" -m venv "$environment"
    "$environment/bin/python" -m pip install --quiet --editable '.[dev]' "$@"
}

# transformers 5 needs a newer torch.
prepare "$old" "${OLD_PYTHON:-python3.10}" 'torch==2.3.*' 'torchvision==0.18.*' 'transformers<5'
prepare "$new" "${NEW_PYTHON:-python3.13}"

status=0
"$old/bin/python" -m pytest || status=1
"$new/bin/python" -m pytest || status=1
SPLITRT_OLD_PYTHON=$old/bin/python "$new/bin/python" -m pytest -m system tests/package/test_mixed_versions.py || status=1
exit $status
