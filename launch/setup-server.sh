#!/usr/bin/env bash
# Makes a Linux server a splitrt helper and coordinator. Run it from a checkout, without sudo.
# It takes the newest CUDA build of torch that the server's GPUs and driver can run.
# Arguments are further requirements, such as timm. One for torch, such as torch==2.9.1, replaces that choice.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=common.sh
source "$(dirname "$0")/common.sh"

check_python
"$python" -m venv "$environment"
torch=$(installer choose-torch)
for requirement in "$@"; do
    [[ $requirement != torch[^[:alnum:]_.-]* ]] || torch=$requirement
done
pip_install "${checkout}[exact,vision]" "$torch" "$@"
check_and_finish
