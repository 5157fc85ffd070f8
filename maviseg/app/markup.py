"""The picture, its legend and its times as HTML. Users' text is escaped here."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

from PIL import Image

import maviseg
from maviseg.app.tab import Tab

_OPACITY = 0.5
_STAGES = {
    "prepare": "model",
    "build_graph": "graph",
    "scores": "scores",
    "fuse_scores": "normalising",
    "diffuse": "diffusion",
    "upsample": "pixels",
}


def encoded(picture: Image.Image, kind: str, **options: int) -> str:
    picture.save(file := io.BytesIO(), kind, **options)
    return base64.b64encode(file.getvalue()).decode()


def _times(seconds: Mapping[str, float]) -> str:
    return "".join(
        f"<span>{title} <b>{1e3 * seconds[stage]:,.1f} ms</b></span>"
        for stage, title in _STAGES.items()
        if stage in seconds
    )


def picture(tab: Tab, result: maviseg.Segmentation | None, messages: Sequence[str]) -> str:
    shown, colours = tab.small, {}
    if result is not None:
        mask = result.mask()
        shown = Image.blend(shown.convert("L").convert("RGB"), mask.convert("RGB"), _OPACITY)
        palette = bytes(mask.getpalette() or ())
        colours = {name: palette[3 * k : 3 * k + 3].hex() for k, name in enumerate(result.classes)}
    width, height = tab.ready.image.size
    dots = "".join(
        f'<i class="dot" style="left:{(x + 0.5) / width:.3%};top:{(y + 0.5) / height:.3%};'
        f'background:#{colours.get(name, "fff")}"></i>'
        for name, x, y in ([] if tab.by_words else tab.clicks)
    )
    legend = "".join(
        f'<span><i style="background:#{colour}"></i>{escape(name)}</span>'
        for name, colour in colours.items()
    )
    return (
        f'<div class="frame" style="--aspect:{width / height:.5f}">'
        f'<img alt="The photograph and its mask" draggable="false" '
        f'src="data:image/jpeg;base64,{encoded(shown, "JPEG", quality=88)}">{dots}</div>'
        f'<p class="messages" role="status">{"<br>".join(map(escape, messages))}</p>'
        f'<p class="legend">{legend}</p><p class="times">{_times(tab.ready.seconds)}</p>'
    )
