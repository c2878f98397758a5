#!/usr/bin/env bash
# Make .venv and install dyntex into it, with the extras named in $1. Does nothing if that is done already.
# Versions come from scripts/lock.txt, or with DYNTEX_LOCK=0 are the newest. $PYTHON chooses the interpreter, and
# $DYNTEX_TORCH the build of PyTorch: cpu, auto, or a CUDA version such as cu130. Without it, only PyPI is needed.
# Source this file to get $bin, the folder of the environment's programs.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_bin() {
  bin=$root/.venv/bin
  [ ! -d "$root/.venv/Scripts" ] || bin=$root/.venv/Scripts
}

fail() {
  echo "$*" >&2
  exit 1
}

# A venv whose making failed has a pyvenv.cfg too, but neither pip nor uv.
is_usable() {
  find_bin
  "$bin/python" -m uv --version >/dev/null 2>&1 || "$bin/python" -m pip --version >/dev/null 2>&1
}

make_venv() {
  python=${PYTHON:-$(python3 -c '' 2>/dev/null && echo python3 || echo python)}
  "$python" -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dyntex needs Python 3.11 or later; set PYTHON")'
  "$python" -m venv .venv ||
    fail "$python could not make .venv. On Debian or Ubuntu, install python3-venv; then run this again."
  find_bin
}

announce() {
  echo "Installing into .venv." >&2
  [ -z "${DYNTEX_TORCH:-}" ] && ! compgen -G ".venv/installed-*" >/dev/null || return 0
  case $(uname -s) in
    Linux) echo "PyPI's PyTorch brings CUDA: about 3 GB to download and over 5 GB on disk." \
      "For the small CPU build, stop and run this again with DYNTEX_TORCH=cpu." >&2 ;;
    Darwin) ;;
    *) echo "PyPI's PyTorch for Windows has no CUDA. For an NVIDIA GPU, run this with DYNTEX_TORCH=auto." >&2 ;;
  esac
}

# The lock pins PyPI's build of PyTorch. Another build may not exist in that version, and needs other CUDA packages.
# Some releases of PyTorch cap setuptools, too.
write_lock_without_torch() {
  grep -vE '^(torch|torchvision|triton|setuptools|cuda-[a-z0-9-]+|nvidia-[a-z0-9-]+)==' scripts/lock.txt \
    >.venv/lock-without-torch.txt
}

# An NVIDIA card that PyTorch cannot use is no error, so nothing else would mention it.
report_unused_gpu() {
  command -v nvidia-smi >/dev/null || return 0
  "$bin/python" -c 'from dyntex.installation import unused_gpu_note
if note := unused_gpu_note(): print(note)' >&2 || true
}

install() (
  cd "$root"
  stamp=".venv/installed-${1:-base}"
  wanted=$(cat pyproject.toml scripts/lock.txt dyntex/filters/*/*.[ch] | cksum)
  chosen=$(cat .venv/torch-build 2>/dev/null || true)
  build=${DYNTEX_TORCH:-$chosen}
  [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || [ "$build" != "$chosen" ] || exit 0
  [ "$(uname -sm)" != "Darwin x86_64" ] ||
    fail "PyTorch has no build for Intel Macs. On Apple silicon, leave Rosetta; otherwise use Linux, as in a container."
  is_usable || make_venv
  announce
  options=(--constraint=scripts/lock.txt)
  if [ "${DYNTEX_LOCK:-1}" = 0 ]; then
    options=(--upgrade)
  elif [ -n "$build" ]; then
    write_lock_without_torch
    options=(--constraint=.venv/lock-without-torch.txt)
  fi
  [ -z "$build" ] || options+=("--torch-backend=$build")
  [ "$build" = "$chosen" ] || options+=(--reinstall-package=torch --reinstall-package=torchvision)
  "$bin/python" -m uv --version >/dev/null 2>&1 || "$bin/python" -m pip install --quiet uv
  "$bin/python" -m uv pip install --quiet --python .venv "${options[@]}" --editable ".${1:+[$1]}"
  echo "$build" >.venv/torch-build
  echo "$wanted" >"$stamp"
  [ "$build" = cpu ] || report_unused_gpu
)

install "${1:-}"
find_bin
