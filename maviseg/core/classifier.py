"""Softmax regression in which every class counts the same, however small its things are."""

import torch
from torch import Tensor

PENALTY = 3e-3  # on the squared weights, beside the sum of the classes' mean cross-entropies
_MOST_STEPS, _STEPS_REMEMBERED = 100, 10
_CURVATURE = 0.03  # about the cross-entropy's, near the optimum. It affects only the speed.


@torch.no_grad()
def fit_classifier(vectors: Tensor, labels: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The d×K weights and K biases. `counts` is how much each row counts within its class.

    Each label from 0 to K − 1 must have a row.
    """
    totals = torch.bincount(labels, counts)
    importance = (counts / totals[labels] / len(totals))[:, None]
    penalty = PENALTY / len(totals)
    centre = (importance * vectors).sum(0)
    centred = vectors - centre
    # In this basis the loss is about as steep in every direction, which saves most of the steps.
    variances, axes = torch.linalg.eigh(centred.T @ (importance * centred))
    scales = (variances.clamp(min=0) + penalty / _CURVATURE).rsqrt()
    basis = axes * scales
    inputs = torch.nn.functional.pad(centred @ basis, (0, 1), value=1)
    penalties = torch.nn.functional.pad(penalty * scales.square(), (0, 1))[:, None]
    solution, rows = inputs.new_zeros((inputs.shape[1], len(totals))), torch.arange(len(labels))

    def loss() -> Tensor:
        log_p = (inputs @ solution).log_softmax(1)
        errors = log_p.exp()
        errors[rows, labels] -= 1
        solution.grad = inputs.T @ (importance * errors) + 2 * penalties * solution
        return (penalties * solution.square()).sum() - importance[:, 0] @ log_p[rows, labels]

    torch.optim.LBFGS(
        [solution],
        max_iter=_MOST_STEPS,
        history_size=_STEPS_REMEMBERED,
        line_search_fn="strong_wolfe",
    ).step(loss)
    weights = basis @ solution[:-1]
    return weights, solution[-1] - centre @ weights
