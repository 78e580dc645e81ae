#!/usr/bin/env bash
# Makes a Jetson (JetPack 6 or later) a splitrt client or helper. Run it from a checkout, without sudo.
# Install NVIDIA's torch for your JetPack first, and its torchvision if the model needs one: this script keeps them.
# Arguments are further packages.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=common.sh
source "$(dirname "$0")/common.sh"

check_python
"$python" -m venv --system-site-packages "$environment"
pins=$("$environment/bin/python" - <<'PYTHON'
from importlib.metadata import distributions

installed = {found.name.lower(): found.version for found in reversed(list(distributions())) if found.name}
for name in ("torch", "torchvision"):
    if name in installed:
        print(f"{name}=={installed[name]}")
if installed.get("numpy", "").startswith("1."):
    print("numpy<2")  # Some of NVIDIA's builds do not work with NumPy 2.
PYTHON
)
[[ $pins == torch==* ]] ||
    fail "$python has no torch. Install NVIDIA's build first, as its guide \"Installing PyTorch for Jetson Platform\" says."
echo "$pins" >"$environment/constraints.txt"
install_for_a_device --constraint "$environment/constraints.txt" "$@"
check_and_finish
