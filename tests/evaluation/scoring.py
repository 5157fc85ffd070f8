from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.metrics import Scorer
from maviseg.pipeline.labeller import Labeller


def scorer_of(truth, grid, classes, *arguments, **options):
    """Takes scores with a column for each class, and the classes' labels."""

    def score(field, labels):
        names = tuple(map(str, labels))
        labeller = Labeller(grid, names, Vocabulary.singly(names))
        return Scorer(truth, labeller, labels, classes, *arguments, **options)(field)

    return score
