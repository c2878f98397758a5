"""Reads the limits on memory and CPU time that Linux control groups (cgroups v1 and v2) put on this process.

Containers, Slurm and systemd set such limits, and the machine's own figures do not show them. `joblib.cpu_count` reads
only the topmost group, and so misses the limit of a Slurm job or a systemd unit. Without cgroups, all is unlimited.
"""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _text(path: Path) -> str:
    """Return the file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text()
    except (OSError, UnicodeError):
        return ""


def _number(path: Path) -> float:
    """Return the whole number in a file, or infinity if the file is absent or says that there is no limit."""
    text = _text(path).strip()
    return int(text) if text.isdigit() else math.inf


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group for `controller` ("memory" or "cpu"), and those of the groups above it.

    A limit on any of them holds. /proc/self/cgroup names the group, and /proc/self/mountinfo says where it is mounted.
    """
    memberships = [line.split(":", 2) for line in _text(_PROCESS / "cgroup").splitlines()]
    for mount in _text(_PROCESS / "mountinfo").splitlines():
        place, _, kind = mount.partition(" - ")
        root, mount_point = place.split()[3:5]
        filesystem, *_, options = kind.split()
        if filesystem == "cgroup2":
            paths = [path for _, controllers, path in memberships if not controllers]
        elif filesystem == "cgroup" and controller in options.split(","):
            paths = [path for _, controllers, path in memberships if controller in controllers.split(",")]
        else:
            continue
        for path in map(PurePosixPath, paths):
            inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount_point) / part for part in (inside, *inside.parents))


def free_memory() -> float:
    """Return the bytes left under the tightest limit. Cached files count as free, since Linux drops them first."""
    free = math.inf
    for group in _groups("memory"):
        statistics = dict(line.split()[:2] for line in _text(group / "memory.stat").splitlines())
        # The first names are those of v2, and the second those of v1.
        for limit, usage, prefix in (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")):
            used = _number(group / f"memory.{usage}")
            cached = sum(int(statistics.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))
            free = min(free, _number(group / f"memory.{limit}") - (max(used - cached, 0) if used < math.inf else 0))
    return max(free, 0)


def cpu_quota() -> float:
    """Return the tightest quota of CPU time, in cores: the time allowed in a period, over that period."""
    quota = math.inf
    for group in _groups("cpu"):
        allowed, _, period = _text(group / "cpu.max").partition(" ")
        if allowed.isdigit():
            quota = min(quota, int(allowed) / int(period))
        if (microseconds := _number(group / "cpu.cfs_quota_us")) < math.inf:
            quota = min(quota, microseconds / _number(group / "cpu.cfs_period_us"))
    return quota
