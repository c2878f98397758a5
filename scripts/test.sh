#!/usr/bin/env bash
# Install dyntex if need be, and run the quick tests. `--all` adds the long ones. Arguments go to pytest.
source "$(dirname "$0")/setup.sh" test
[ -z "${DYNTEX_CLIPS:-}" ] || DYNTEX_CLIPS=$(cd "$DYNTEX_CLIPS" && pwd)
cd "$root"
unset PYTHONDONTWRITEBYTECODE  # or each of the commands that the tests start would compile torch anew
# Two processes share the machine, so idle threads must sleep. `-n 0` runs in one.
export OMP_WAIT_POLICY=${OMP_WAIT_POLICY:-PASSIVE} OPENBLAS_THREAD_TIMEOUT=${OPENBLAS_THREAD_TIMEOUT:-16}
exec "$bin/python" -m pytest -n 2 --dist loadfile "$@"
