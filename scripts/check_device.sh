#!/usr/bin/env bash
# Install if need be, compare a GPU's results with the CPU's, and print a table of speeds.
source "$(dirname "$0")/setup.sh" ""
exec "$bin/python" "$root/scripts/benchmarks/check_device.py" "$@"
