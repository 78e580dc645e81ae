#!/usr/bin/env bash
# Makes a Linux server a splitrt helper and coordinator. Run it from a checkout, without sudo.
# It takes the default torch, a CUDA build. Arguments are further requirements, such as timm or torch==2.9.1.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=common.sh
source "$(dirname "$0")/common.sh"

check_python
"$python" -m venv "$environment"
pip_install "${checkout}[vision]" "$@"
check_and_finish
