"""Plans, the notice of compiling, and profilers."""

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

    monkeypatch.setattr(CompiledKernel, "launch_metadata", listening)
    label(device)
    assert not described
    monkeypatch.setattr("triton.knobs.runtime.launch_enter_hook", lambda _: None)
    label(device)
    assert set(described) == {"upsample_pixels_kernel"}
