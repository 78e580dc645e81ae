#!/usr/bin/env bash
# Makes a Jetson (JetPack 6 or later) a splitrt client or helper. Run it from a checkout, without sudo.
# Install NVIDIA's torch for your JetPack first, and its torchvision if the model needs one: this script keeps them.
# Arguments are further packages.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=common.sh
source "$(dirname "$0")/common.sh"

check_python
"$python" -m venv --system-site-packages "$environment"
"$environment/bin/python" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("torch"))' ||
    fail "$python has no torch. Install NVIDIA's build first, as its guide \"Installing PyTorch for Jetson Platform\" says."
installer pip-install "$checkout" "$@"
check_and_finish
