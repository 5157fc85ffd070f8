// What each control and key does.

import { Album } from "./album.js";
import { $, download, textOf } from "./drawing.js";
import { Folder } from "./folder.js";
import { Hand } from "./hand.js";
import { listen } from "./keys.js";
import { AS_FILE, ask } from "./server.js";
import { Tab } from "./tab.js";
import { Viewer } from "./viewer.js";
import { BACKGROUND, classesOf, labelsOf, withClasses } from "./work.js";

const ZOOM_STEP = 1.6;

const tab = new Tab({
  async onSetup(setup) {
    const first = !tab.keeper;
    tab.keeper ??= setup.folder ? new Folder(tab) : new Album(tab);
    if (setup.folder !== tab.keeper instanceof Folder) return location.reload();
    await tab.keeper.takeUp(setup);
    if (first && setup.folder && tab.photograph?.sheet?.start.objects.length) hand.tool = "select";
    if (!$("tool").querySelector(":checked").offsetParent) hand.tool = "add";
  },
  onShown: (aspect) => viewer.fit(aspect),
});
const hand = new Hand(tab);
const viewer = new Viewer($("stage"), $("frame"), hand);

const change = (changes, options) => tab.history.change({ ...tab.work, ...changes }, options);
const press = (id) => () => $(id).click();
const onClick = (id, action) => $(id).addEventListener("click", action);

// The control is read at once, since it may be drawn again before the action has its turn.
function on(id, type, action) {
  $(id).addEventListener(type, ({ target: { value, checked, selectedIndex } }) =>
    tab.act(() => action({ value, checked, selectedIndex })),
  );
}

async function save(kind) {
  const stem = tab.photograph.name.split(/[\\/]/).pop().replace(/\.[^.]*$/, "");
  const extra = kind === "bank" ? { examples: tab.keeper.done, sheet: null } : { cutout: tab.thing.name, crop: $("crop").checked };
  download(await tab.askAbout(`files/${kind}`, extra, AS_FILE), kind === "bank" ? "bank.safetensors" : `${stem}.${kind}.png`);
  if (kind !== "bank") tab.keeper.noteDownload();
}

async function exportFolder() {
  const format = $("format").value;
  const read = async (response) => [await response.blob(), JSON.parse(response.headers.get("X-Maviseg-Said"))];
  $("messages").textContent = "Exporting.";
  const [content, said] = await ask("export", { format, only_done: $("only-done").checked }, { read });
  download(content, format === "coco" ? "coco.json" : `${format}.zip`);
  tab.notice = said;
}

on("classes", "change", async ({ value }) => {
  const before = classesOf(tab.work).map(({ key }) => key);
  tab.history.change(tab.keeper.renamed(withClasses(tab.work, value.trim() ? await ask("classes", value) : [])));
  const added = tab.work.classes.filter(({ key }) => ![BACKGROUND.key, ...before].includes(key));
  if (added.length === 1 && (tab.clicks.length || tab.photograph.sheet)) [tab.chosen, tab.selected] = [added[0].key, null];
  if ($("classes").value === value) $("classes").value = textOf(tab.work);
  if (added.length && tab.photograph.sheet?.edits.length) {
    tab.notice = `This mask keeps your changes. To look for the new classes in it, press ${tab.setup.folder ? "Find again" : "Clear"}.`;
  }
});
$("chosen").addEventListener("change", ({ target }) => hand.choose(target.value));
on("by-name", "change", ({ checked }) => change({ byName: checked }));
on("background", "change", ({ checked }) => change({ background: checked }));
on("carrying", "change", ({ value }) => change({ carrying: value }));
on("view", "change", ({ value }) => change({ view: value }));
on("preview", "change", () => {});
for (const name of ["alpha", "neighbors"]) {
  let goesOn = false;
  on(name, "input", ({ value }) => {
    change({ [name]: Number(value) }, { goesOn });
    goesOn = true;
  });
  on(name, "change", () => (goesOn = false));
}

on("undo", "click", () => tab.keeper.locked || tab.history.undo());
on("redo", "click", () => tab.keeper.locked || tab.history.redo());
onClick("clear", () => hand.change(() => tab.keeper.clear()));
onClick("find-again", () => hand.change(() => tab.keeper.findAgain()));
onClick("delete", () => hand.deleteSelected());
on("deselect", "click", () => (tab.selected = null));
$("its-class").addEventListener("change", ({ target }) => hand.nameSelected(target.value));
onClick("done", () => {
  const seen = tab.ready && tab.history.current; // a second press mustn't finish the next one unseen
  tab.act(() => seen === tab.history.current && tab.keeper.finish());
});
on("reopen", "click", () => tab.photograph.sheet?.done && tab.keeper.reopen());

onClick("zoom-in", () => viewer.zoomBy(ZOOM_STEP));
onClick("zoom-out", () => viewer.zoomBy(1 / ZOOM_STEP));
onClick("zoom-fit", () => viewer.fit());
$("opacity").addEventListener("input", ({ target }) => $("frame").style.setProperty("--opacity", target.value));
onClick("help", () => ($("keys").open ? $("keys").close() : $("keys").showModal()));

on("previous", "click", () => tab.keeper.step(-1));
on("next", "click", () => tab.keeper.step(1));
on("photographs", "change", ({ selectedIndex }) => tab.keeper.turnTo(selectedIndex));
on("close", "click", () => tab.keeper.close());
onClick("open", press("files"));
$("files").addEventListener("change", () => {
  const files = [...$("files").files];
  $("files").value = "";
  tab.act(() => tab.keeper.open(files));
});
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  const files = [...event.dataTransfer.files];
  if (!files.length) return;
  event.preventDefault();
  tab.act(() => (tab.setup.folder ? (tab.notice = "To add photographs, put them in the folder, and start the app again.") : tab.keeper.open(files)));
});

on("export", "click", exportFolder);
for (const button of document.querySelectorAll("[data-save]")) {
  button.addEventListener("click", () => tab.act(() => save(button.dataset.save)));
}
addEventListener("beforeunload", (event) => (!tab.idle || tab.keeper?.unsaved) && event.preventDefault());

const TOOLS = { v: "select", a: "add", r: "remove", x: "box", b: "brush", e: "eraser" };
const resize = (factor) => () => ($("size").value = Math[factor > 1 ? "ceil" : "floor"]($("size").value * factor));
const [undo, redo] = ["undo", "redo"].map((id) => () => $(id).dispatchEvent(new Event("click")));
listen(
  [
    ["Enter", "Done: lock this mask, and go to the next", { enter: press("done") }],
    ["U", "Reopen a done mask", { u: press("reopen") }],
    ["← →", "The previous or the next photograph", { arrowleft: press("previous"), arrowright: press("next") }],
    ["0 to 9", "Choose the class with that number. While selecting, give it to the selected object", {}],
    ...Object.entries(TOOLS).map(([key, tool]) => [key.toUpperCase(), `The tool to ${{ box: "draw a box", eraser: "erase" }[tool] ?? tool}`, { [key]: () => (hand.tool = tool) }]),
    ["[ ]", "A smaller or a larger brush", { "[": resize(1 / 1.4), "]": resize(1.4) }],
    ["N P", "Select the next or the previous object", { n: () => hand.selectNext(1), p: () => hand.selectNext(-1) }],
    ["Delete", "Delete the selected object", { delete: press("delete"), backspace: press("delete") }],
    ["Esc", "Select nothing, or leave a text box", { escape: press("deselect") }],
    ["H", "Hide or show the masks", { h: press("show-masks") }],
    ["O", "Hide or show the outlines", { o: press("show-outlines") }],
    ["+ − F", "Zoom in or out, or fit", { "+": press("zoom-in"), "=": press("zoom-in"), "-": press("zoom-out"), f: press("zoom-fit") }],
    ["Ctrl-Z", "Undo; with Shift, redo", { "ctrl-z": undo, "ctrl-shift-z": redo, "ctrl-y": redo }],
    ["?", "This list", { "?": press("help") }],
  ],
  (label) => hand.choose(labelsOf(tab.work)[label]?.key),
  () => labelsOf(tab.work).length,
  (target) => target === $("classes") && target.value !== textOf(tab.work),
);

tab.follow();
