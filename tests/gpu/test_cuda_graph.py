import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import maviseg
from maviseg.backends.faults import Faults
from maviseg.core.prototypes import prototype_rows
from tests.support import clustered

pytestmark = pytest.mark.filterwarnings("error:maviseg is using its slower")


def test_replay_equals_the_eager_call(gpu):
    bank = torch.randn(5, 64)
    cases = [(torch.randn(500, 5, device=gpu), clustered(500, 64).to(gpu)) for _ in range(3)]
    graphed = maviseg.GraphedRefine(*cases[0], bank.numpy())
    for case, found in [(case, graphed(*case)) for case in cases]:
        assert torch.equal(found, maviseg.refine(*case, bank.to(gpu)))


def test_nothing_synchronises(gpu):
    inputs = [
        each.to(gpu) for each in (torch.randn(500, 5), clustered(500, 64), torch.randn(5, 64))
    ]
    expected = maviseg.refine(*inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = maviseg.refine(*inputs, check_finite=False)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(found, expected)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_a_checking_call_is_kept_out_of_compiled_cuda_graphs():
    def tags(check_finite):
        traced = make_fx(lambda s, x: maviseg.refine(s, x, check_finite=check_finite))
        nodes = traced(torch.randn(9, 2), torch.randn(9, 3)).graph.nodes
        return {tag for node in nodes for tag in getattr(node.target, "tags", ())}

    assert torch.Tag.cudagraph_unsafe in tags(True) - tags(False)


def test_a_checking_call_inside_a_capture_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(ValueError, match="pass check_finite=False"):
        Faults(True, torch.device("cuda", 0))


def test_a_bank_goes_to_a_device_once():
    bank = maviseg.PrototypeBank(("a", "b"), torch.ones(2, 3).long(), torch.ones(2).long())
    features = torch.empty(5, 3, device="meta")
    first, second = (prototype_rows(bank, ["B", "c"], 2, features) for _ in range(2))
    assert first is second and first.is_meta


def test_cpu_tensors_are_refused():
    with pytest.raises(ValueError, match="needs a GPU"):
        maviseg.GraphedRefine(torch.randn(9, 2), torch.randn(9, 3))


def test_glue_on_a_simulated_gpu(simulated):
    bank = torch.randn(3, 8).cuda()
    first, second = ((torch.randn(40, 3).cuda(), torch.randn(40, 8).cuda()) for _ in "12")
    graphed = maviseg.GraphedRefine(*first, bank, alpha=0.5)
    for case, found in [(case, graphed(*case)) for case in (second, first)]:
        assert torch.equal(found, maviseg.refine(*case, bank, alpha=0.5))
    with pytest.raises(ValueError, match=r"scores is .* recorded for"):
        graphed(torch.randn(40, 4).cuda(), first[1])
