"""Linux's memory limits on groups of processes, as containers, systemd and Slurm set them."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# By file system: the files of the limit and the usage, and the statistic of what can be reclaimed.
_NAMES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def room_in_cgroups() -> list[int]:
    """Bytes left in each group that has a limit, from this process's own up to the outermost."""
    room = []
    with contextlib.suppress(OSError):  # not Linux
        for system, folder in _folders():
            with contextlib.suppress(OSError, ValueError):  # no limit here
                room.append(_room_in(folder, *_NAMES[system]))
    return room


def _room_in(folder: Path, limit_file: str, usage_file: str, reclaimable: str) -> int:
    limit = int((folder / limit_file).read_text())
    usage = int((folder / usage_file).read_text())
    statistics = dict(line.split() for line in _lines(folder / "memory.stat"))
    return limit - usage + int(statistics.get(reclaimable, 0))


def _folders() -> Iterator[tuple[str, Path]]:
    """File system and folder of each group around this process; see proc_pid_mountinfo(5)."""
    groups = _own_groups()
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, source = line.partition(" - ")
        system, *_, options = source.split(" ")
        if system not in groups or (system == "cgroup" and "memory" not in options.split(",")):
            continue
        top, mount_point = mount.split(" ")[3:5]  # a container sees only the groups below `top`
        group = groups[system]
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for path in (below, *below.parents):
            yield system, Path(mount_point, path)


def _own_groups() -> dict[str, PurePosixPath]:
    """The group that accounts for this process's memory, by file system."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _lines(path: Path) -> list[str]:
    return os.fsdecode(path.read_bytes()).splitlines()
