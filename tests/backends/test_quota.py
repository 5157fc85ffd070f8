"""A container's CPU quota, from files laid out as Linux does."""

import math

import pytest
import torch

import maviseg
from maviseg import _cpu
from maviseg.backends import quota

V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,cpu,cpuacct"


def first_version(folder, microseconds):
    return {f"{folder}cpu.cfs_quota_us": microseconds, f"{folder}cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "root", "kind", "files", "expected"),
    [
        ("0::/", "/", V2, {"cpu.max": "250000 100000\n"}, 2.5),
        ("0::/", "/", V2, {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/", "/", V2, {"cpu.max": "nonsense"}, math.inf),
        ("0::/a/b", "/", V2, {"a/cpu.max": "1 2", "a/b/cpu.max": "4 1", "c/cpu.max": "1 9"}, 0.5),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1", "/docker/1", V1, first_version("", "300000\n"), 3),
        ("2:cpu,cpuacct:/pod\n0::/", "/", V1, first_version("pod/", "150000\n"), 1.5),
        ("2:cpu,cpuacct:/", "/", V1, first_version("", "-1\n"), math.inf),
        ("2:memory:/", "/", "cgroup cgroup rw,memory", first_version("", "1000"), math.inf),
    ],
)
def test_the_least_quota_of_the_group_and_those_above(
    groups, root, kind, files, expected, tmp_path
):
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda rw\n7 1 0:33 {root} {tmp_path}/fs rw shared:9 - {kind}\n"
    )
    for name, content in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(content)
    assert quota.processors(tmp_path) == expected


def test_a_system_with_no_control_groups(tmp_path):
    assert quota.processors(tmp_path) == math.inf


@pytest.fixture
def container(monkeypatch, set_threads):
    """Of two and a half processors, on a host with six."""
    monkeypatch.setattr(quota, "processors", lambda: 2.5)
    monkeypatch.setattr("os.cpu_count", lambda: 6)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    set_threads(6)


def test_the_kernels_keep_to_it_unless_the_user_has_chosen(container, monkeypatch):
    used, make = [], _cpu.Context
    monkeypatch.setattr(_cpu, "Context", lambda *a, **k: used.append(a[1]) or make(*a, **k))
    features = torch.randn(50, 8)
    maviseg.knn(features)
    assert torch.get_num_threads() == 6
    torch.set_num_threads(5)
    maviseg.knn(features)
    torch.set_num_threads(6)
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    maviseg.knn(features)
    assert used == [2, 5, 6]


def test_the_models_keep_to_it(container, tiny, photo):
    segmenter, used = maviseg.Segmenter(tiny("dino"), resolution=56), []
    segmenter._capturer.network.register_forward_pre_hook(
        lambda *_: used.append(torch.get_num_threads())
    )
    segmenter(photo, clicks={"thing": [(5, 5)]})
    assert used == [2] and torch.get_num_threads() == 6
