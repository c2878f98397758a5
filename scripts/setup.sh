#!/usr/bin/env bash
# Make .venv and install dyntex into it, with the extras named in $1. Does nothing if that is done already.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-}
stamp=".venv/installed-${extras:-base}"
if ! cmp -s pyproject.toml "$stamp"; then
  [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
  echo "Installing into .venv; the first time, PyTorch takes a few minutes." >&2
  .venv/bin/python -m pip install --quiet --editable ".${extras:+[$extras]}"
  cp pyproject.toml "$stamp"
fi
