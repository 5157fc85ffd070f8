"""The integer layers at every instruction set, against float64."""

import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from maviseg.backends.layers import IntegerLinear, attention
from tests.support import relative_error

pytestmark = pytest.mark.usefixtures("instruction_set")
ACTIVATIONS = {
    None: lambda x: x,
    "gelu": functional.gelu,
    "gelu_pytorch_tanh": lambda x: functional.gelu(x, approximate="tanh"),
    "quick_gelu": lambda x: x * (1.702 * x).sigmoid(),
}
each_width = pytest.mark.parametrize("bits", [8, 16])


def plain(weight, bits):
    return IntegerLinear(weight, None, None, None, bits)


@each_width
@settings(max_examples=12)
@given(
    rows=st.integers(1, 200),
    inputs=st.integers(8, 200),
    outputs=st.integers(8, 300),
    activation=st.sampled_from(list(ACTIVATIONS)),
    extras=st.booleans(),
)
def test_a_layer(bits, rows, inputs, outputs, activation, extras):
    torch.manual_seed(rows)
    weight, states = torch.randn(outputs, inputs) / inputs**0.5, torch.randn(rows, inputs) + 0.5
    bias, residual, norm, expected = None, None, None, states.double()
    if extras:
        bias, residual, norm = (
            torch.randn(outputs),
            torch.randn(rows, outputs),
            nn.LayerNorm(inputs, 0.1),
        )
        nn.init.normal_(norm.weight, 1, 0.2), nn.init.normal_(norm.bias, 0, 0.2)
        expected = norm.double()(expected)
    found = IntegerLinear(weight, bias, norm, activation, bits)(states, residual)
    expected = ACTIVATIONS[activation](expected @ weight.double().T + (bias if extras else 0))
    error = relative_error(found - residual if extras else found, expected.detach())
    assert error < {8: 0.02, 16: 3e-4}[bits]


def test_bytes_are_summed_exactly_even_at_their_largest():
    """A product that saturates, as AVX2's own does, would fail."""
    weight, states = torch.randint(-127, 128, (40, 256)), torch.randint(0, 255, (33, 256))
    weight[:, :8], states[:, :8] = 127, 254
    assert torch.equal(plain(weight.float(), 8)(states.float()), (states @ weight.T).float())


@pytest.mark.parametrize("inputs", [2, 3072, 65536])
def test_words_never_overflow(inputs):
    rows = torch.stack([torch.ones(inputs), -torch.ones(inputs), torch.eye(1, inputs)[0]])
    torch.testing.assert_close(plain(rows, 16)(rows), rows @ rows.T, rtol=6e-3, atol=0)


@each_width
def test_each_token_and_output_has_its_own_scale(bits):
    weight, states = torch.randn(40, 64), torch.randn(50, 64)
    by_token, by_output = (2.0 ** torch.randint(-20, 20, (count, 1)) for count in (50, 40))
    found = plain(weight * by_output, bits)(states * by_token)
    assert torch.equal(found / by_token / by_output.T, plain(weight, bits)(states))


@pytest.mark.parametrize("activation", list(ACTIVATIONS)[1:])
def test_activations_over_their_whole_range(activation):
    values = torch.cat([torch.linspace(-12, 12, 1001), torch.tensor([-1e6, -90, 90, 1e6])])
    layer = IntegerLinear(torch.zeros(len(values), 4), values, None, activation, 16)
    expected = ACTIVATIONS[activation](values.double()).float()
    torch.testing.assert_close(layer(torch.zeros(4)), expected, rtol=1e-5, atol=2e-5)


@each_width
@pytest.mark.parametrize("fault", [torch.nan, torch.inf])
def test_a_fault_reaches_its_own_tokens_output_and_no_other(bits, fault):
    states = torch.randn(5, 24)
    states[1], states[3, 7] = 0, fault
    found = IntegerLinear(torch.randn(9, 24), None, None, "gelu", bits)(states)
    assert found.isfinite().all(1).tolist() == [True, True, True, False, True]
    assert not found[1].any() and not attention(states[None], 2).isfinite().all()


@settings(max_examples=12)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 130), st.integers(1, 3)),
    channels=st.sampled_from([3, 8, 64, 96]),
    sharpness=st.sampled_from([0.1, 1, 3]),
)
def test_attention(shape, channels, sharpness):
    images, tokens, heads = shape
    torch.manual_seed(tokens)
    states = sharpness * torch.randn(images, tokens, 3, heads, channels)
    expected = functional.scaled_dot_product_attention(*states.double().permute(2, 0, 3, 1, 4))
    found = attention(states.flatten(2), heads)
    assert relative_error(found, expected.transpose(1, 2).flatten(2)) < 1e-3


@each_width
def test_threads_change_no_bit_and_a_pickle_runs_anywhere(bits, set_threads, monkeypatch):
    layer, states = plain(torch.randn(300, 70), bits), torch.randn(2, 130, 70)
    results = []
    for threads in 1, 3:
        set_threads(threads)
        results.append(attention(layer(states), 5))
    assert torch.equal(*results)
    expected = layer(states)
    monkeypatch.setenv("MAVISEG_CPU_ISA", "portable")
    assert relative_error(pickle.loads(pickle.dumps(layer))(states), expected) < 1e-3


def test_states_of_another_width_are_refused():
    with pytest.raises(ValueError, match="takes 8 channels"):
        plain(torch.ones(4, 8), 16)(torch.ones(2, 7))
