#!/usr/bin/env bash
# Install if need be, and run the tests. Arguments go to pytest.
set -euo pipefail
[ -z "${DYNTEX_CLIPS:-}" ] || DYNTEX_CLIPS=$(cd "$DYNTEX_CLIPS" && pwd)
cd "$(dirname "$0")/.."
bash scripts/setup.sh test
exec .venv/bin/python -m pytest "$@"
