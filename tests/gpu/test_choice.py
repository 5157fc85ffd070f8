"""What "auto" does on first meeting a GPU, and each kind of input on it."""

import subprocess
import sys

import pytest
import torch

import maviseg
from maviseg.backends import choice
from maviseg.backends.triton import self_check
from maviseg.cli import info
from tests import reference
from tests.gpu import layouts, targets
from tests.support import GPU_CONTRACT, assert_contract, assert_exact_neighbors, clustered

GPU = torch.device("cuda", 0)
STAGES = ["knn", "fuse_scores", "build_graph", "diffuse", "upsample"]
pytestmark = pytest.mark.filterwarnings("error:maviseg is using its slower")


@pytest.fixture
def checks(device, monkeypatch):
    """Has "auto" treat `device` as a GPU. Lists the stages whose self-checks run."""
    ran = []

    def listed(stage, check):
        return lambda *arguments: (ran.append(stage), check(*arguments))

    monkeypatch.setattr(choice, "automatic_choice", lambda _: "triton")
    for stage in STAGES:
        monkeypatch.setattr(self_check, stage, listed(stage, getattr(self_check, stage)))
    return ran


def refine(device, dtype=torch.float32, tokens=40, **options):
    inputs = torch.randn(tokens, 3).to(dtype), clustered(tokens, 32).to(dtype)
    options = {"iterations": 2} | options
    found = maviseg.refine(*(each.to(device) for each in inputs), **options)
    assert_contract(found, reference.refine(*inputs, **options), **GPU_CONTRACT)


@pytest.mark.compiled
def test_each_kind_of_input_is_checked_once_at_any_matmul_precision(device, checks):
    torch.set_float32_matmul_precision("medium")
    try:
        refine(device)
        refine(device, tokens=51, neighbors=7, alpha=0.5)
        assert checks == STAGES[:4]
        refine(device, torch.bfloat16)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert checks[4:] == ["knn", "fuse_scores"]
    assert choice.name_of(choice.choose("auto", torch.ones(1))) == "triton"


def test_info_checks_every_stage(device, checks, monkeypatch):
    checked = choice.load("checked_triton")
    obstacles = checked.obstacles
    monkeypatch.setattr(checked, "obstacles", lambda _: obstacles(device))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "A100")
    assert info._gpu_status(0) == "cuda:0 (A100): self-check passed" and checks == STAGES
    for stage in STAGES:
        monkeypatch.setattr(self_check, stage, lambda *_, stage=stage: 1 / (stage != "diffuse"))
    assert "self-check: ZeroDivision" in info._gpu_status(0)


def call_with(shape=(1, 1), channels=64, layout=torch.clone, dtype=torch.float16, **options):
    tokens = options.get("neighbors", 60) + 10

    def call():
        scores, features = (torch.randn(*shape, tokens, n).to(dtype) for n in (3, channels))
        bank = options.get("bank", lambda _: None)(torch.randn(3, channels))
        settings = {"iterations": 3} | options | {"bank": bank}
        maviseg.refine(layouts.unaligned(scores), layout(features), time_dim=1, **settings)

    return call


def read_out(function, dtype=torch.float32, **options):
    pixels = torch.zeros(31, 40, 3, dtype=torch.uint8).flatten()[120 - 1 : -1].view(30, 40, 3)
    return lambda: function(
        layouts.unaligned(torch.randn(60, dtype=dtype)).view(3, 4, 5), pixels, **options
    )


CALLS = {
    "a bank": call_with(bank=torch.clone, dtype=torch.float32),
    "an unaligned half bank": call_with(
        bank=lambda bank: layouts.unaligned(bank.half().view(-1)).view(3, -1)
    ),
    "timesteps in a batch": call_with((2, 3), 100, dtype=torch.bfloat16),
    "float64": call_with(dtype=torch.float64),
    "one channel": call_with(channels=1),
    "transposed": call_with(layout=layouts.transposed),
    "every other": call_with(layout=layouts.every_other),
    "unaligned": call_with(layout=layouts.unaligned),
    "no diffusion": call_with(iterations=0),
    "one step": call_with(iterations=1),
    "two steps": call_with(iterations=2),
    "lists of 256": call_with(neighbors=121),
    "lists of 512": call_with(neighbors=256),
    "edges": read_out(maviseg.upsample_labels),
    "labels in bytes": read_out(maviseg.upsample_labels, out=torch.zeros(30, 40).byte()),
    "bilinear": read_out(maviseg.upsample_labels, edges=False),
    "bilinear logits": read_out(maviseg.upsample_labels, edges=False, logits=True),
    "float64 maps": read_out(maviseg.upsample_labels, torch.float64),
    "soft masks of logits": read_out(maviseg.upsample_probabilities, logits=True, classes=[2]),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_self_check_runs_just_the_kernels_that_the_call_needs(call, emulator, monkeypatch):
    from maviseg.backends.triton import checked as checked_triton

    def launched():
        monkeypatch.setattr(emulator.machine, "history", [])
        CALLS[call]()
        return [launch.text for launch in emulator.machine.history]

    monkeypatch.setattr(choice, "automatic_choice", lambda _: "triton")
    monkeypatch.setattr(checked_triton, "_usable", {})
    first, second = launched(), launched()
    assert first and set(first) == set(second)
    assert all(first.count(kernel) > second.count(kernel) for kernel in second)


@pytest.mark.parametrize("fault", ["diffused scores are wrong", "ptxas is missing"])
def test_a_stage_that_fails_its_check_warns_once_and_falls_back(fault, device, checks, monkeypatch):
    def broken(offsets, columns, values, field, *_):
        if fault == "ptxas is missing":
            raise RuntimeError(fault)
        return [field]

    monkeypatch.setattr("maviseg_kernels.diffuse.diffuse", broken)
    with pytest.warns(RuntimeWarning, match=f"slower torch backend.*{fault}.*only diffuse"):
        refine(device)
    refine(device)
    assert checks == STAGES[:4]
    assert choice.name_of(choice.choose("auto", torch.ones(1))) == "triton and torch"


def test_more_neighbors_than_the_kernel_keeps_fall_back_aloud(device, checks):
    features = torch.randn(300, 16)
    with pytest.warns(RuntimeWarning, match="slower torch backend.*at most 256 neighbours"):
        found = maviseg.knn(features.to(device), 257)
    assert_exact_neighbors(features, *found)
    assert choice.name_of(choice.choose("auto", torch.ones(1))) == "triton and torch"


@pytest.mark.compiled
def test_a_kernel_that_fails_to_compile_after_the_check_falls_back(device, checks, monkeypatch):
    from maviseg_kernels.knn_settle import knn_settle_kernel

    def failing(*_, **__):
        raise RuntimeError("PassManager::run failed")

    refine(device)
    monkeypatch.setattr(knn_settle_kernel, "run", failing)
    with pytest.warns(RuntimeWarning, match="knn_settle failed to compile.*PassManager"):
        refine(device, tokens=41)
    refine(device, tokens=42)
    with pytest.raises(RuntimeError, match="knn_settle failed to compile"):
        maviseg.knn(clustered(43, 32).to(device), backend="triton")


def test_running_out_of_memory_is_not_held_against_the_kernels(device, checks, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(self_check, "fuse_scores", full)
        refine(device, iterations=0)
    refine(device, iterations=0)
    assert checks == STAGES[:2]


def test_a_first_call_inside_a_capture_is_refused(device, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="once before capturing"):
        next(choice.load("checked_triton").obstacles(GPU))


def test_a_gpu_without_tensor_cores_is_left_to_torch(monkeypatch, fresh_backends):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    with pytest.warns(RuntimeWarning, match="slower torch backend.*sm_75"):
        assert choice.automatic_choice(GPU) == "torch"
    assert choice.automatic_choice(GPU) == "torch"


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    targets.require_triton()
    monkeypatch.setattr("maviseg_kernels.INTERPRETED", False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        maviseg.knn(torch.randn(9, 3), backend="triton")


def test_info_names_the_triton_that_is_needed(tmp_path):
    (tmp_path / "triton.py").write_text("__version__ = '3.3.1'")
    command = [sys.executable, "-m", "maviseg", "info"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert "Triton 3.3.1" in output
