from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.metrics import Scorer
from maviseg.pipeline.scores import Scores


def scorer_of(truth, grid, classes, *arguments, **options):
    """Takes scores with a column for each class, and the classes' labels."""

    def score(field, labels):
        names = tuple(map(str, labels))
        scores = Scores(field, field, grid, names, Vocabulary.singly(names), {})
        return Scorer(truth, scores, labels, classes, *arguments, **options)(field)

    return score
