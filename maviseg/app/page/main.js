// What each control does.

import { $, download, textOf } from "./drawing.js";
import { ask, send, sources } from "./server.js";
import { Tab } from "./tab.js";
import { Viewer } from "./viewer.js";
import { BACKGROUND, classesOf, labelsOf, newKey, withClasses, withClicks } from "./work.js";

const ZOOM_STEP = 1.6;

const viewer = new Viewer($("stage"), $("frame"), (across, down, right) => {
  if (!tab.ready || !tab.setup.takesClicks) return;
  const removes = right || $("mode").querySelector(":checked").value === "remove";
  const photograph = tab.history.current;
  tab.act(() => {
    const key = removes ? BACKGROUND.key : tab.chosen.key;
    // A removed pixel needs a class to go to.
    const background = tab.work.background || !labelsOf(tab.work).some((each) => each.key === key);
    const work = withClicks(tab.work, photograph, (clicks) => [...clicks, { key, across, down }]);
    tab.history.change({ ...work, background });
  });
});
const tab = new Tab(viewer);

const change = (changes, options) => tab.history.change({ ...tab.work, ...changes }, options);

// The control is read at once, since it may be drawn again before the action has its turn.
function on(id, type, action) {
  $(id).addEventListener(type, ({ target: { value, checked, selectedIndex } }) =>
    tab.act(() => action({ value, checked, selectedIndex })),
  );
}

function turnTo(place) {
  tab.history.current = (tab.work.photographs[place] ?? tab.photograph).key;
}

const step = (by) => turnTo(tab.work.photographs.indexOf(tab.photograph) + by);

function open(files) {
  const { mostBytes } = tab.setup;
  const large = files.filter(({ size }) => size > mostBytes).map(({ name }) => name);
  if (large.length) tab.notice = `Past the limit of ${mostBytes / 2 ** 20} MiB: ${large.join(", ")}.`;
  const opened = files.filter(({ size }) => size <= mostBytes).map((file) => {
    // One that is open already, or that a reload took from the page, keeps its clicks.
    const stamp = [file.name, file.size, file.lastModified].join("/");
    const known = tab.work.photographs.find(({ key }) => sources.get(key).stamp === stamp);
    const photograph = known ?? { key: newKey(), name: file.name, clicks: [] };
    sources.set(photograph.key, { kind: "photographs", name: file.name, stamp, file });
    return photograph;
  });
  if (!opened.length) return;
  change({ photographs: [...new Set([...tab.work.photographs, ...opened])] }, { current: opened[0].key });
  tab.history.current = opened[0].key;
}

async function addExample() {
  const [key, photograph, labels] = [newKey(), tab.history.current, labelsOf(tab.work)];
  sources.set(key, { kind: "examples", name: "", file: await tab.askAbout("files/example", "blob") });
  const keyOf = (name) => labels.find((each) => each.name.toLowerCase() === name.toLowerCase())?.key;
  const example = { key, photograph, classes: (await send(key)).names.map(keyOf) };
  change({ examples: [...tab.work.examples.filter((each) => each.photograph !== photograph), example] });
}

async function save(kind) {
  const stem = tab.photograph.name.split(/[\\/]/).pop().replace(/\.[^.]*$/, "");
  const content = await tab.askAbout(`files/${kind}`, "blob", { cutout: tab.thing.name, crop: $("crop").checked });
  download(content, kind === "bank" ? "bank.safetensors" : `${stem}.${kind}.png`);
}

on("classes", "change", async ({ value }) => {
  const before = classesOf(tab.work).map(({ key }) => key);
  tab.history.change(withClasses(tab.work, value.trim() ? await ask("classes", value) : []));
  const added = tab.work.classes.filter(({ key }) => ![BACKGROUND.key, ...before].includes(key));
  if (added.length === 1 && tab.clicks.length) tab.chosen = added[0].key;
  if ($("classes").value === value) $("classes").value = textOf(tab.work);
});
on("chosen", "change", ({ value }) => (tab.chosen = value));
on("by-name", "change", ({ checked }) => change({ byName: checked }));
on("background", "change", ({ checked }) => change({ background: checked }));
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

on("undo", "click", () => tab.history.undo());
on("redo", "click", () => tab.history.redo());
on("clear", "click", () => tab.history.change(withClicks(tab.work, tab.history.current, () => [])));
$("zoom-in").addEventListener("click", () => viewer.zoomBy(ZOOM_STEP));
$("zoom-out").addEventListener("click", () => viewer.zoomBy(1 / ZOOM_STEP));
$("zoom-fit").addEventListener("click", () => viewer.fit());

on("previous", "click", () => step(-1));
on("next", "click", () => step(1));
on("photographs", "change", ({ selectedIndex }) => turnTo(selectedIndex));
on("close", "click", () => {
  const photographs = tab.work.photographs.filter((each) => each !== tab.photograph);
  const place = Math.min(tab.work.photographs.indexOf(tab.photograph), photographs.length - 1);
  if (photographs.length) change({ photographs }, { current: photographs[place].key });
});
$("open").addEventListener("click", () => $("files").click());
$("files").addEventListener("change", () => {
  const files = [...$("files").files];
  $("files").value = "";
  tab.act(() => open(files));
});
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  const files = [...event.dataTransfer.files];
  if (!files.length) return;
  event.preventDefault();
  tab.act(() => open(files));
});

on("add-example", "click", addExample);
on("forget-examples", "click", () => change({ examples: tab.work.examples.filter(({ key }) => key === tab.setup.given?.id) }));
for (const button of document.querySelectorAll("[data-save]")) {
  button.addEventListener("click", () => tab.act(() => save(button.dataset.save)));
}

addEventListener("keydown", (event) => {
  // Where the keyboard has no Latin letters, a key goes by its place.
  const key = (/^[a-z]+$/i.test(event.key) ? `${event.key}` : event.code.replace("Key", "")).toLowerCase();
  if (event.ctrlKey || event.metaKey) {
    const typing = event.target === $("classes") && $("classes").value !== textOf(tab.work);
    if (typing || event.altKey || !["z", "y"].includes(key)) return;
    tab.act(() => (key === "y" || event.shiftKey ? tab.history.redo() : tab.history.undo()));
  } else {
    const by = { arrowleft: -1, arrowright: 1 }[key];
    if (!by || event.altKey || event.target.matches("input, select, textarea")) return;
    tab.act(() => step(by));
  }
  event.preventDefault();
});

tab.follow();
