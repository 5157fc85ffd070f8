"""Plans, the notice of compiling, profilers, and a Triton whose launcher has changed."""

import functools
import logging
import math

import pytest
import torch

import maviseg


def label(device, width=8):
    scores = torch.eye(2, device=device)[:, None]
    image = torch.zeros(1, width, 3, dtype=torch.uint8)
    found = maviseg.upsample_labels(scores, image, edges=False, backend="triton")
    assert found.tolist() == [[0] * (width // 2) + [1] * (width // 2)]


def test_a_plan_holds_no_data(device):
    fields = torch.randn(2, 30, 3, device=device)
    graph = maviseg.build_graph(torch.randn(30, 5, device=device), backend="torch")
    found = [maviseg.diffuse(graph, f, iterations=2, backend="triton") for f in fields]
    expected = maviseg.diffuse(graph, fields, iterations=2, backend="torch")
    torch.testing.assert_close(torch.stack(found), expected)


@pytest.mark.compiled
def test_compiling_is_announced_but_the_cache_is_silent(device, caplog, monkeypatch, tmp_path):
    from maviseg_kernels.upsample import upsample_pixels_kernel as kernel

    def notices_in_a_new_process(width):
        monkeypatch.setattr("maviseg_kernels.compiling._last_compiled", -math.inf)
        kernel.device_caches.clear()
        caplog.clear()
        label(device, width)
        return [record.message for record in caplog.records if record.levelno == logging.WARNING]

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    (notice,) = notices_in_a_new_process(8)
    assert "is compiling" in notice and str(tmp_path) in notice
    assert notices_in_a_new_process(10) == []
    kernel.device_caches.clear()  # its files are about to go


@pytest.mark.compiled
def test_a_profiler_still_hears_of_launches(device, monkeypatch):
    from triton.compiler import CompiledKernel

    described, describe = [], CompiledKernel.launch_metadata

    def listening(kernel, *arguments):
        described.append(kernel.name)
        return describe(kernel, *arguments)

    label(device)  # planning asks Triton how it would launch
    monkeypatch.setattr(CompiledKernel, "launch_metadata", listening)
    label(device)
    assert not described
    monkeypatch.setattr("triton.knobs.runtime.launch_enter_hook", lambda _: None)
    label(device)
    assert set(described) == {f"upsample_{name}_kernel" for name in ("leads", "planes", "pixels")}


@pytest.mark.compiled
@pytest.mark.parametrize("change", ["its arguments are in another order", "it takes no addresses"])
def test_a_changed_launcher_is_left_to_triton(change, device, monkeypatch):
    from triton.compiler import CompiledKernel

    from maviseg_kernels import launching
    from maviseg_kernels.upsample import upsample_pixels_kernel as kernel

    def swapped(compiled, grid):
        handles = compiled.packed_metadata, compiled.function, None, None, None
        return lambda *arguments, stream: compiled.run(*grid, stream, *handles, *arguments)

    def only_tensors(run, *arguments):
        if not isinstance(arguments[9], torch.Tensor):
            raise TypeError("a pointer must be a tensor")
        run(*arguments)

    label(device)
    launching._plan.cache_clear()
    monkeypatch.setattr(launching._Plan, "launcher_has_changed", False)
    if change == "it takes no addresses":
        for compiled in kernel.device_caches[0][0].values():
            name = "run" if "run" in vars(compiled) else "_run"
            monkeypatch.setattr(compiled, name, functools.partial(only_tensors, compiled.run))
    else:
        monkeypatch.setattr(CompiledKernel, "__getitem__", swapped)
    with pytest.warns(RuntimeWarning, match="public interface.*changed its launcher"):
        label(device)
    label(device, 12)
