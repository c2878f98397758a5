#!/usr/bin/env bash
# Install if need be, and run the demo. Arguments go to `dyntex demo`.
set -euo pipefail
here=$(dirname "$0")
bash "$here/setup.sh"
exec "$here/../.venv/bin/dyntex" demo "$@"
