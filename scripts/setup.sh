#!/usr/bin/env bash
# Make .venv and install dyntex into it, with the extras named in $1. Does nothing if that is done already.
# Versions come from scripts/lock.txt, or with DYNTEX_LOCK=0 are the newest. $PYTHON chooses the interpreter.
# Source this file to get $bin, the folder of the environment's programs.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_bin() {
  bin=$root/.venv/bin
  [ ! -d "$root/.venv/Scripts" ] || bin=$root/.venv/Scripts
}

install() (
  cd "$root"
  stamp=".venv/installed-${1:-base}"
  wanted=$(cat pyproject.toml scripts/lock.txt dyntex/filters/run/*.c | cksum)
  [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || exit 0
  if [ ! -f .venv/pyvenv.cfg ]; then
    python=${PYTHON:-$(python3 -c '' 2>/dev/null && echo python3 || echo python)}
    "$python" -c 'import sys; sys.version_info >= (3, 11) or sys.exit("dyntex needs Python 3.11 or later; set PYTHON")'
    "$python" -m venv .venv
  fi
  find_bin
  echo "Installing into .venv; the first time, PyTorch takes a few minutes." >&2
  versions=--constraint=scripts/lock.txt
  [ "${DYNTEX_LOCK:-1}" != 0 ] || versions=--upgrade
  "$bin/python" -m uv --version >/dev/null 2>&1 || "$bin/python" -m pip install --quiet uv
  "$bin/python" -m uv pip install --quiet --python .venv "$versions" --editable ".${1:+[$1]}"
  echo "$wanted" >"$stamp"
)

install "${1:-}"
find_bin
