#!/usr/bin/env bash
# Install if need be, and run the demo. Arguments go to `dyntex demo`.
source "$(dirname "$0")/setup.sh" ""
exec "$bin/dyntex" demo "$@"
