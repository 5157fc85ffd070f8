"""What a user might pick instead, though it computes something else. Recall shows how far off."""

from functools import partial

import numpy as np
import pytest
import torch

import maviseg
from bench import peers
from bench.race import OURS
from tests import reference

NEIGHBORS = 60
# FAISS's default links and construction, with the search widened to hold the neighbours twice over.
HNSW_LINKS, HNSW_SEARCH = 32, 128


def hnsw(scores, features):
    import faiss

    unit = peers.unit_rows(features)
    index = faiss.IndexHNSWFlat(unit.shape[1], HNSW_LINKS, faiss.METRIC_INNER_PRODUCT)
    index.hnsw.efSearch = HNSW_SEARCH
    index.add(unit.numpy())
    found = index.search(unit.numpy(), NEIGHBORS + 1)
    cosines, indices = (torch.from_numpy(part[:, 1:]) for part in found)
    matrix = peers.scipy_matrix(cosines, indices.clamp(min=0))
    return peers.diffuse(matrix, peers.fuse_scores(scores, unit, None)).argmax(1), indices


def label_spreading(scores, features):
    """It takes hard labels, and its graph is unweighted."""
    from sklearn.semi_supervised import LabelSpreading

    model = LabelSpreading("knn", n_neighbors=NEIGHBORS + 1, alpha=peers.ALPHA, n_jobs=-1)
    model.fit(peers.unit_rows(features).numpy(), scores.argmax(1).numpy())
    return torch.from_numpy(model.transduction_), model.nn_fit


@pytest.mark.filterwarnings("ignore:max_iter")
@pytest.mark.parametrize("name", ["attention", "gaussian"])
@pytest.mark.parametrize("peer", ["FAISS HNSW", "LabelSpreading"])
def test_alternative(peer, name, race, report, photographs):
    scores, features = photographs.paper_shape(name)
    theirs = partial(hnsw if peer == "FAISS HNSW" else label_spreading, scores, features)
    labels, found = theirs()
    if peer == "LabelSpreading":
        found = torch.from_numpy(found.kneighbors(None, NEIGHBORS, return_distance=False))
    unit = reference.unit_rows(features)
    exact = (unit @ unit.T).fill_diagonal_(-2).topk(NEIGHBORS).indices

    def recall(indices):
        return np.mean((exact[:, :, None] == indices[:, None]).any(2).numpy())

    assert recall(maviseg.knn(features)[1]) == 1 and recall(found) > 0.3
    ours = partial(maviseg.refine, scores, features)
    outcome = race(ours, {peer: theirs}, rounds=2, warm=False)
    row = {"alternative": peer, "input": name, OURS: f"{outcome.milliseconds[OURS]:.0f} ms"}
    row["its time"] = f"{outcome.milliseconds[peer]:.0f} ms ({outcome.speedup(peer):.1f}×)"
    row["its recall"] = f"{recall(found):.2%}"
    row["same labels"] = f"{(labels == ours().argmax(1)).float().mean():.1%}"
    report.add("refine against methods that compute something else", row)
