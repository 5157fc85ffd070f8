"""The page's controls, and what each of them does."""

import base64
import warnings
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import gradio as gr

from maviseg.app import markup
from maviseg.app.tab import ALONG_EDGES, BANK_FILE, VIEWS, Controls, Setup, Tab, cutout, not_found

MOST_UPLOAD_BYTES = 64 * 2**20
_WORDS, _CLICKS = _MODES = "Words", "Clicks"
# What the library raises for a cause that it names.
_EXPECTED = (ImportError, MemoryError, OSError, ValueError)
_ON_CLICK = """element.addEventListener("click", (event) => {
    if (event.target.tagName !== "IMG") return;
    const box = event.target.getBoundingClientRect();
    const across = (event.clientX - box.left) / box.width;
    trigger("click", { across, down: (event.clientY - box.top) / box.height });
});"""
# A download goes from memory to the browser, so the server has no file of its own to guard.
_SAVE = """async (file) => {
    if (!file) return;
    const blob = await (await fetch("data:application/octet-stream;base64," + file.content)).blob();
    const link = document.createElement("a");
    Object.assign(link, { href: URL.createObjectURL(blob), download: file.name }).click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}"""

Values = dict[Any, Any]  # of components, by component
Action = Callable[[Tab, Values, Any], Values | None]


class Page:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        with gr.Blocks(title="maviseg", analytics_enabled=False, fill_width=True) as self.blocks:
            self._tab, self._file = gr.State(), gr.JSON(visible="hidden")
            self._timer = gr.Timer(1, active=False)  # runs while the models load
            with gr.Row():
                with gr.Column(scale=3, min_width=300):
                    self._picture = gr.HTML(js_on_load=_ON_CLICK, elem_id="picture", min_height=300)
                with gr.Column(scale=2, min_width=300):
                    self._lay_out_controls(setup.takes_words)
            self._connect()

    def _lay_out_controls(self, words: bool) -> None:
        self._mode = gr.Radio(_MODES, label="Find by", show_label=False, visible=False)
        with gr.Group(visible=words) as self._for_words:
            self._words = gr.Textbox("", label="Words", placeholder="dog, sofa", max_lines=1)
            self._background = gr.Checkbox(True, label="Add a class for the background")
        with gr.Group():
            self._classes = gr.Textbox(label="Classes", max_lines=1, visible=not words)
            self._chosen = gr.Radio([], label="Class to cut out" if words else "Class to click")
        with gr.Row(visible=not words) as self._for_clicks:
            self._undo, self._clear = (
                gr.Button(name, size="md", min_width=90) for name in ("Undo", "Clear")
            )
        with gr.Group():
            self._view = gr.Radio(VIEWS, value=ALONG_EDGES, show_label=False, label="View")
            with gr.Row():
                self._alpha = gr.Slider(0, 0.99, 0.9, step=0.01, label="α: smoothing")
                self._neighbors = gr.Slider(1, 240, 60, step=1, precision=0, label="κ: neighbours")
        with gr.Row():
            self._downloads = {
                kind: gr.Button(f"Save {kind}", size="md", min_width=100)
                for kind in ("mask", "overlay", "cut-out")
            }
        with gr.Row():
            self._add, self._save_bank, self._forget = (
                gr.Button(name, size="md", min_width=100)
                for name in ("Add as example", "Save bank", "Forget examples")
            )
        self._upload = gr.File(
            label=f"Another photograph, up to {MOST_UPLOAD_BYTES // 2**20} MB",
            height=120,
            elem_id="upload",
        )
        self._command = gr.Textbox(
            label="The same mask from a terminal",
            buttons=["copy"],
            interactive=False,
            elem_id="command",
        )
        self._settings = self._words, self._background, self._view, self._alpha, self._neighbors

    def _connect(self) -> None:
        changes = self._words.submit, self._words.blur, self._background.input, self._view.input
        self._on([self.blocks.load], self._start, slow=True)
        self._on([self._timer.tick], self._catch_up, trigger_mode="once", polls=True)
        self._on([self._mode.input], self._switch, slow=True)
        self._on([self._upload.upload], self._open, self._upload, slow=True)
        self._on([self._classes.submit, self._classes.blur], self._rename)
        self._on([self._picture.click], self._click)
        self._on([self._undo.click], self._take_back)
        self._on([self._clear.click], lambda tab, *_: tab.clicks.clear())
        self._on(
            [*changes, self._alpha.change, self._neighbors.change],
            lambda *_: None,
            slow=self._setup.takes_words or self._setup.successor is not None,
            trigger_mode="always_last",
        )
        self._on([self._add.click], self._add_example, slow=True)
        self._on([self._forget.click], lambda tab, *_: tab.forget_examples())
        savers = {button: self._downloader(kind) for kind, button in self._downloads.items()}
        for button, action in (savers | {self._save_bank: self._download_bank}).items():
            saving = self._on([button.click], action, slow=True, saves=True)
            saving.then(None, self._file, js=_SAVE)

    def _controls(self, values: Values) -> Controls:
        return Controls(*(values[part] for part in self._settings))

    def _list_classes(self, tab: Tab, **chosen: Any) -> Values:
        # By number, so that a click which is sent while its class is being renamed still counts.
        choices = gr.Radio([(name, number) for number, name in enumerate(tab.listed)], **chosen)
        return {self._classes: ", ".join(tab.classes), self._chosen: choices}

    def _start(self, tab: Tab, *_: Any) -> Values:
        """Shows the controls for the tab's way of finding things."""
        words, tab.named = tab.by_words, []
        label = "Class to cut out" if words else "Class to click"
        both = tab.setup.takes_words and tab.setup.takes_clicks
        return self._list_classes(tab, value=None if words else 0, label=label) | {
            self._timer: gr.Timer(active=tab.setup.waiting or tab.setup.latest() is not tab.setup),
            self._mode: gr.Radio(value=_WORDS if words else _CLICKS, visible=both),
            self._for_words: gr.Group(visible=words),
            self._classes: gr.Textbox(", ".join(tab.classes), visible=not words),
            self._for_clicks: gr.Row(visible=not words),
        }

    def _catch_up(self, tab: Tab, *_: Any) -> Values:
        return self._start(tab) if tab.catch_up() else {self._timer: gr.Timer(active=False)}

    def _switch(self, tab: Tab, values: Values, _: Any) -> Values:
        tab.by_words = values[self._mode] == _WORDS
        return self._start(tab)

    def _open(self, tab: Tab, values: Values, _: Any) -> None:
        path = Path(values[self._upload])  # the guard lets only an upload get this far
        try:
            tab.open(path, path.name)
        finally:
            path.unlink(missing_ok=True)

    def _rename(self, tab: Tab, values: Values, _: Any) -> Values:
        before, number = tab.classes, values[self._chosen]
        tab.name_classes(values[self._classes])
        if tab.classes == before:
            return {}
        kept = before[number] in tab.classes
        now = tab.classes.index(before[number]) if kept else min(number, len(tab.classes) - 1)
        return self._list_classes(tab, **({"value": now} if now != number else {}))

    def _click(self, tab: Tab, values: Values, event: Any) -> None:
        if not tab.by_words:
            tab.click(tab.classes[values[self._chosen]], float(event.across), float(event.down))

    def _take_back(self, tab: Tab, *_: Any) -> None:
        del tab.clicks[-1:]

    def _add_example(self, tab: Tab, values: Values, _: Any) -> Values:
        before = tab.classes
        tab.add_example(self._controls(values))
        return {} if tab.by_words or tab.classes == before else self._list_classes(tab, value=0)

    def _download_bank(self, tab: Tab, *_: Any) -> Values:
        content = base64.b64encode(tab.lesson.file()).decode()
        return {self._file: {"name": BANK_FILE, "content": content}}

    def _downloader(self, kind: str) -> Action:
        def download(tab: Tab, values: Values, _: Any) -> Values:
            if (result := tab.segment(self._controls(values), preview=False)) is None:
                raise ValueError("There is no mask to download yet.")
            if kind == "cut-out":
                # Just after the first words are typed, the page has yet to choose their last.
                number = values[self._chosen]
                picture = cutout(
                    result, result.classes[-1] if number is None else tab.listed[number]
                )
            else:
                picture = result.mask() if kind == "mask" else result.overlay()
            content = markup.encoded(picture, "PNG", compress_level=1)
            return {
                self._file: {"name": f"{PurePath(tab.name).stem}.{kind}.png", "content": content}
            }

        return download

    def _respond(self, action: Action, values: Values, event: Any) -> Values:
        """Does the action, and shows the tab as it then is, with whatever there was to say."""
        tab, controls = values[self._tab] or Tab(self._setup), self._controls(values)
        updates: Values = {self._tab: tab}
        result, errors = None, []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                updates |= action(tab, values, event) or {}
            except _EXPECTED as error:
                errors.append(str(error))
            try:
                result = tab.segment(controls, preview=True)
            except _EXPECTED as error:
                errors.append(str(error))
        messages = errors + [str(each.message) for each in caught if each.category is UserWarning]
        if result is None:
            words = "Type what to look for, and press Enter."
            clicks = "Click on the object. Then choose another class, and click on that."
            messages.append(words if tab.by_words else clicks)
        elif tab.by_words:
            if absent := not_found(result):
                messages.append(f"Not found: {', '.join(absent)}.")
            if list(result.classes) != tab.named:
                tab.named = list(result.classes)
                chosen = {"value": len(tab.named) - 1, "label": "Class to cut out"}
                updates[self._chosen] = self._list_classes(tab, **chosen)[self._chosen]
        if bank := tab.lesson.bank:
            messages.append(
                f"Using examples from {bank.images} photograph{'s' * (bank.images > 1)}."
            )
        messages += filter(None, [tab.setup.limitation])
        return updates | {
            self._picture: markup.picture(tab, result, list(dict.fromkeys(messages))),
            self._command: "" if result is None else tab.command(controls),
        }

    def _on(
        self,
        triggers: list[Any],
        action: Action,
        upload: gr.File | None = None,
        slow: bool = False,
        saves: bool = False,
        trigger_mode: Any = "multiple",
        polls: bool = False,
    ) -> Any:
        emptied = [each for each in (upload, self._file if saves else None) if each is not None]

        def handle(values: Values, event: gr.EventData) -> Values:
            if polls and self._setup.waiting:
                return {self._tab: gr.skip()}
            return dict.fromkeys(emptied) | self._respond(action, values, event)

        named = self._tab, self._mode, self._classes, self._chosen
        layout = self._timer, self._for_words, self._for_clicks
        return gr.on(
            triggers,
            handle,
            inputs={*named, *self._settings, *([upload] if upload else [])},
            outputs=[*named, *layout, self._picture, self._command, *emptied],
            show_progress="full" if slow else "hidden",
            show_progress_on=self._picture,
            trigger_mode=trigger_mode,
            concurrency_id="model",  # one call at a time, in the order of the clicks
            api_visibility="private",
        )
