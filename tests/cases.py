"""Parametrising a test so that a few of its cases run by default, and all of them with `--all`."""

import pytest


def mostly_slow(names, values, quick=(0,)):
    """Act as `pytest.mark.parametrize`, but mark each case as slow unless its index is in `quick`."""
    rows = [[value] if isinstance(names, str) else value for value in values]
    marked = [pytest.param(*row, marks=[] if index in quick else [pytest.mark.slow]) for index, row in enumerate(rows)]
    return pytest.mark.parametrize(names, marked)
