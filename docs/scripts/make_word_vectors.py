"""Makes the default model's bundled word vectors: python -m docs.scripts.make_word_vectors

Run it after changing the built-in rivals or the templates. The file is only a short cut: a word
that it lacks is computed.
"""

from unittest import mock

import maviseg
from maviseg.io import files
from maviseg.models.siglip import rivals, text

WORDS = list(dict.fromkeys([*rivals.words_of(rivals.read_rivals(None)), *rivals.FAMILIES]))


def main() -> None:
    with mock.patch.object(text, "_bundled", return_value={}):
        model = maviseg.Segmenter().model
    files.save_tensors(
        text.BUNDLED,
        "vectors",
        text.BUNDLED_VERSION,
        {"vectors": model._word_vectors(WORDS).half()},
        words=WORDS,
        templates=model.source["templates"],
        weights=model._word_vectors.fingerprint,
    )


if __name__ == "__main__":
    main()
