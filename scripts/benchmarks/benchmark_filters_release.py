"""Batch filtering beside that of an earlier commit. Kalman with own gaps has a target; no other may be 10% slower."""

import argparse
import tempfile
from pathlib import Path

from benchmark_filters import KINDS, small_workloads
from harness import finish, report
from releases import RELEASED, checked_out, race

TEXTURE = """
from benchmark_filters import *
system = centred_system({model!r})
work = with_design({kind!r}, system, with_own_gaps(system.sample({steps}, {batch})[1], {missing}))
"""
SMALL = """
from benchmark_filters import *
system, batch, steps, missing, _ = small_workloads()[{title!r}]
work = with_design("Kalman", system, with_own_gaps(system.sample(steps, batch)[1], missing))
"""
NO_SLOWER = 1 / 1.1


def rows(model: Path) -> dict[str, tuple[str, float]]:
    """The code of each row, and the speed-up that it must reach."""
    found = {}
    for kind in KINDS:
        for batch, steps, missing in ((256, 256, 0), (32, 128, 0.1)):
            code = TEXTURE.format(model=str(model), kind=kind, batch=batch, steps=steps, missing=missing)
            found[f"{kind}, {batch} x {steps}, {missing:.0%} missing"] = (
                code,
                3.5 if missing and kind == "Kalman" else NO_SLOWER,
            )
    for title in small_workloads():
        found[title] = SMALL.format(title=title), NO_SLOWER
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="of 128 factors, in a format that the earlier commit reads")
    parser.add_argument("--against", default=RELEASED)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        earlier = checked_out(options.against, Path(scratch))
        for title, (code, target) in rows(options.model).items():
            result = race(earlier, (code, code), options.turns)
            print(f"{title}: {result.earlier:.3g} s before, {result.present:.3g} s now")
            report("  times as fast", result.speed_up, at_least=target)
    finish()
