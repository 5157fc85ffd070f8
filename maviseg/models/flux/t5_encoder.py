"""T5 for a model that maviseg loads: read from disk a layer at a time, and only for new text.

The whole encoder takes 9.5 GB, and bfloat16 is several times slower than float32 on most CPUs. So
each layer is widened on the device, serves all the new texts, and is dropped.
"""

from typing import Any

import torch
from torch import Tensor

from maviseg.io import older_releases
from maviseg.models.fingerprints import WeightTally
from maviseg.models.loading import checkpoints
from maviseg.models.text_cache import TextCache

# A text's states take 4 or 8 MB while it is in the encoder.
_TEXTS_A_PASS = 160


class StreamedT5:
    def __init__(
        self, config: Any, weights: checkpoints.StoredWeights, device: torch.device
    ) -> None:
        self._config, self._weights, self._device = config, weights, device
        self._table = (
            "shared.weight" if "shared.weight" in weights.names() else "encoder.embed_tokens.weight"
        )
        names = {f"encoder.{name}" for name in self._empty().state_dict()}
        needed = names - {"encoder.embed_tokens.weight"} | {self._table}
        checkpoints.require_complete("its T5 encoder", needed - set(weights.names()))
        self._cache = TextCache("T5", weights.identity() + config.to_json_string())
        self.stored_fingerprint = self._cache.fingerprint(lambda: self._fingerprint(sorted(needed)))

    def _fingerprint(self, names: list[str]) -> str:
        tally = WeightTally()
        for name in names:
            tally.add(name, self._weights.read(name).to(self._device))
        return tally.fingerprint()

    def _empty(self) -> Any:
        import transformers

        with torch.device("meta"):
            return transformers.T5EncoderModel(self._config).eval().encoder

    def _run(self, ids: list[Tensor]) -> list[Tensor]:
        stack, length = self._empty(), len(ids[0])
        place = self._device, torch.float32
        table = self._weights.read(self._table)
        # One text at a time, so that its vectors never depend on the company that it met.
        states = [table[each][None].to(*place) for each in ids]
        del table
        for number, block in enumerate(stack.block):
            checkpoints.fill(block, self._weights.read, f"encoder.block.{number}.", *place)
            if number == 0:
                bias = block.layer[0].SelfAttention.compute_bias(length, length)
            for text, hidden in enumerate(states):
                states[text] = block(hidden, position_bias=bias)[0]
            block.to("meta")
        checkpoints.fill(
            stack.final_layer_norm, self._weights.read, "encoder.final_layer_norm.", *place
        )
        return [stack.final_layer_norm(hidden)[0].cpu() for hidden in states]

    def _recall(self, ids: Tensor, kept: int) -> Tensor | None:
        def plausible(states: Tensor) -> bool:
            gains = self._weights.read("encoder.final_layer_norm.weight")
            return older_releases.could_be_t5s(states, kept, gains)

        return self._cache.recall((ids.tolist(), kept), plausible)

    @torch.no_grad()
    def __call__(self, texts: list[tuple[Tensor, int]]) -> list[Tensor]:
        """For each text's padded ids and a count, the states of that many leading tokens."""
        found = {
            n: states for n, text in enumerate(texts) if (states := self._recall(*text)) is not None
        }
        new = [number for number in range(len(texts)) if number not in found]
        for first in range(0, len(new), _TEXTS_A_PASS):
            numbers = new[first : first + _TEXTS_A_PASS]
            for number, states in zip(
                numbers, self._run([texts[n][0] for n in numbers]), strict=True
            ):
                ids, kept = texts[number]
                found[number] = states[:kept].clone()
                self._cache.remember((ids.tolist(), kept), found[number])
        return [found[number] for number in range(len(texts))]
