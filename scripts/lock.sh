#!/usr/bin/env bash
# Write scripts/lock.txt: the newest versions, for every supported Python and platform.
source "$(dirname "$0")/setup.sh" ""
cd "$root"
"$bin/python" -m uv pip compile --quiet --universal --upgrade --python-version 3.11 --extra test --extra lint \
  --no-annotate --custom-compile-command scripts/lock.sh --output-file scripts/lock.txt pyproject.toml
