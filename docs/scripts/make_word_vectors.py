"""Makes the default model's bundled word vectors: python -m docs.scripts.make_word_vectors

Run it after changing the built-in rivals or the templates. The file is only a short cut: a word
that it lacks is computed.
"""

from unittest import mock

import maviseg
from maviseg.capture.siglip import rivals, text
from maviseg.io import files

WORDS = list(dict.fromkeys([*rivals.words_of(rivals.read_rivals(None)), *rivals.FAMILIES]))


def main() -> None:
    with mock.patch.object(text, "_bundled", return_value={}):
        capturer = maviseg.Segmenter()._capturer
    files.save_tensors(
        text.BUNDLED,
        "vectors",
        text.BUNDLED_VERSION,
        {"vectors": capturer._word_vectors(WORDS).half()},
        words=WORDS,
        templates=capturer.source["templates"],
        weights=capturer._word_vectors.fingerprint,
    )


if __name__ == "__main__":
    main()
