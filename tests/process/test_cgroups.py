"""Memory limits of control groups, on mock files."""

import pytest

from sampletgp_torch._native import cgroups
from sampletgp_torch._native.memory import free_memory, require_memory

MB = 10**6


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
def enter(request, tmp_path, monkeypatch):
    """`enter(group, {folder: (limit, usage, reclaimable)})`, in MB; the mount shows `top`."""
    mount = tmp_path / "groups"
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    if request.param == 1:
        listing = "5:cpu,cpuacct:/elsewhere\n4:memory:{}\n0::/\n"
        source = "cgroup cgroup rw,memory"
        names = "memory.limit_in_bytes", "memory.usage_in_bytes"
        statistics = "inactive_file 0\ntotal_inactive_file {}\n"
        unlimited = 9223372036854771712
    else:
        listing = "0::{}\n"
        source = "cgroup2 cgroup2 rw,nsdelegate"
        names = "memory.max", "memory.current"
        statistics = "anon 5\ninactive_file {}\n"
        unlimited = "max"

    def enter(group, folders, top="/"):
        (tmp_path / "cgroup").write_text(listing.format(group))
        (tmp_path / "mountinfo").write_text(
            "23 1 0:21 / /proc rw - proc proc rw\n"
            f"36 32 0:33 {top} {mount} rw shared:9 - {source}\n"
        )
        for name, (limit, usage, reclaimable) in folders.items():
            folder = mount / name
            folder.mkdir(parents=True, exist_ok=True)
            (folder / names[0]).write_text(f"{limit * MB if limit else unlimited}\n")
            (folder / names[1]).write_text(f"{usage * MB}\n")
            (folder / "memory.stat").write_text(statistics.format(reclaimable * MB))

    return enter


def test_the_limit_of_the_own_group_is_respected(enter):
    enter("/slurm/job", {"slurm/job": (100, 50, 10), "slurm/other": (2, 1, 0)})
    assert free_memory() == 60 * MB
    with pytest.raises(MemoryError, match=r"0\.06 GB is free"):
        require_memory(70 * MB, None, "This")


def test_the_tightest_group_on_the_way_up_counts(enter):
    enter("/a/b/c", {"a": (200, 170, 0), "a/b": (None, 20, 0), "a/b/c": (100, 10, 0)})
    assert free_memory() == 30 * MB


@pytest.mark.parametrize(("group", "free"), [("/docker/id", 80), ("/docker/id/job", 40), ("/", 80)])
def test_a_container_sees_only_its_part_of_the_tree(enter, group, free):
    enter(group, {"": (100, 20, 0), "job": (50, 10, 0)}, top="/docker/id")
    assert free_memory() == free * MB


def test_other_systems_have_no_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path / "missing")
    assert cgroups.room_in_cgroups() == []
