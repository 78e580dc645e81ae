#!/usr/bin/env bash
# Makes a 64-bit Raspberry Pi OS (Bookworm or later) a splitrt client. Run it from a checkout, without sudo.
# Arguments are further packages, such as torchvision.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=common.sh
source "$(dirname "$0")/common.sh"

check_python
"$python" -m venv "$environment"
# For aarch64, these releases are CPU builds. From 2.11 on, the default is a CUDA build of several GB;
# and 2.4.0, 2.6.0 and 2.10.0 are reported to die with an illegal instruction on a Pi 3 or 4.
pip_install --only-binary :all: "$checkout" 'torch>=2.7,<2.10' "$@"
check_and_finish
