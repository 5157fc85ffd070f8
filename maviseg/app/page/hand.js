// What clicking and drawing on the photograph do, with each tool.

import { $ } from "./drawing.js";
import { dotAt, objectsAt, sketchOf } from "./overlay.js";
import { ask, withSources } from "./server.js";
import { BACKGROUND, labelsOf, sameName } from "./work.js";

const LOCKED = "This mask is done, and so locked. Press Reopen to change it.";
const MOST_PLACES = 10_000;

export class Hand {
  #tab;

  constructor(tab) {
    this.#tab = tab;
  }

  get tool() {
    return $("tool").querySelector(":checked").value;
  }

  // Unless these models can't serve it.
  set tool(name) {
    const choice = $("tool").querySelector(`[value=${name}]`);
    if (choice.offsetParent) choice.checked = true;
    this.sketch([]);
  }

  get draws() {
    return ["box", "brush", "eraser"].includes(this.tool) && !this.#tab.photograph?.sheet?.done;
  }

  get #width() {
    return this.tool === "box" ? 0 : Number($("size").value);
  }

  // Only ever to the photograph that was on the screen.
  change(action) {
    const tab = this.#tab;
    if (!tab.ready) return;
    const { key } = tab.photograph;
    return tab.act(() => {
      if (tab.photograph.key !== key) return;
      if (tab.photograph.sheet?.done) throw new Error(LOCKED);
      return action(tab);
    });
  }

  async #edit(gesture) {
    const tab = this.#tab;
    const [sheet, { key }] = [await tab.sheet(), tab.photograph];
    const request = (idOf) => ask("edit", { photograph: idOf(key), sheet, gesture });
    const { edits, selected, message } = await withSources([key], request);
    tab.changePhotograph({ sheet: { ...sheet, edits } });
    tab.selected = gesture.kind === "undot" ? tab.selected : selected;
    tab.notice = message;
  }

  #editSelected(edit) {
    this.change(async (tab) => {
      if (tab.selected === null) return;
      const sheet = await tab.sheet();
      tab.changePhotograph({ sheet: { ...sheet, edits: [...sheet.edits, { ...edit, object: tab.selected }] } });
      if (edit.kind === "delete") tab.selected = null;
    });
  }

  deleteSelected() {
    this.#editSelected({ kind: "delete" });
  }

  nameSelected(name) {
    this.#editSelected(sameName(name, BACKGROUND.name) ? { kind: "delete" } : { kind: "class", name });
  }

  #select(number) {
    const tab = this.#tab;
    tab.selected = number ?? null;
    const own = labelsOf(tab.work).find(({ name }) => sameName(name, tab.selection?.name ?? ""));
    if (own) tab.chosen = own.key;
  }

  selectNext(by) {
    this.#tab.act(() => {
      const numbers = this.#tab.setup.objects ? this.#tab.objects.map(({ id }) => id) : [];
      const place = numbers.indexOf(this.#tab.selected);
      this.#select(numbers.at(place < 0 ? Math.min(by, 0) : (place + by) % numbers.length));
    });
  }

  // While selecting, a class goes to the selected object. With any other tool it is for the next one.
  choose(key) {
    const tab = this.#tab;
    const named = labelsOf(tab.work).find((each) => each.key === key);
    if (!named) return;
    const selecting = this.tool === "select";
    if (selecting && tab.selected !== null) this.nameSelected(named.name);
    tab.act(() => {
      tab.chosen = key;
      if (!selecting) tab.selected = null;
    });
  }

  #undot(tab, { click, edit }) {
    if (click) return tab.changePhotograph({ clicks: tab.photograph.clicks.filter((each) => each !== click) });
    const index = tab.photograph.sheet.edits.findIndex(({ dot }) => String(dot) === String(edit.dot));
    if (index >= 0) return this.#edit({ kind: "undot", object: index });
  }

  #clickOnClass(tab, place, removes) {
    if (tab.photograph.sheet) return this.#edit({ kind: "click", name: tab.chosen.name, adds: !removes, places: [place] });
    const key = removes ? BACKGROUND.key : tab.chosen.key;
    // A removed pixel needs a class to go to.
    const background = tab.work.background || !labelsOf(tab.work).some((each) => each.key === key);
    tab.changePhotograph({ clicks: [...tab.photograph.clicks, { key, across: place[0], down: place[1] }] }, { background });
  }

  #clickOnObject(tab, place, removes, under) {
    const point = { kind: "point", places: [place] };
    if (removes || (tab.selected === null && tab.chosen.key === BACKGROUND.key)) {
      const object = under.includes(tab.selected) ? tab.selected : under[0];
      if (object === undefined) throw new Error("There is no object there to remove from.");
      return this.#edit({ ...point, object, adds: false });
    }
    const top = tab.objects.find(({ id }) => id === under[0]);
    if (tab.selected === null && top && sameName(top.name, tab.chosen.name)) return this.#select(top.id);
    return this.#edit({ ...point, object: tab.selected, name: tab.chosen.name });
  }

  click(place, right) {
    const { setup, dots, ready } = this.#tab;
    if (!ready || !(setup.objects || setup.takesClicks)) return;
    const [dot, under, tool] = [dotAt(dots, place), objectsAt(place), this.tool];
    const removes = right || tool === "remove";
    if (dot) this.change((tab) => this.#undot(tab, dot));
    else if (!setup.objects) this.change((tab) => this.#clickOnClass(tab, place, removes));
    else if (tool === "select" && !right) this.#tab.act(() => this.#select(under[0]));
    else this.change((tab) => this.#clickOnObject(tab, place, removes, under));
  }

  sketch(places) {
    $("sketch").firstElementChild.replaceChildren(...(places.length ? [sketchOf(places, this.#width)] : []));
  }

  async draw(line) {
    const { tool } = this;
    const step = Math.ceil(line.length / MOST_PLACES);
    const places = tool === "box" ? [line[0], line.at(-1)] : line.filter((_, n) => n % step === 0);
    const radius = Math.min(this.#width / 2 / $("frame").getBoundingClientRect().width, 1);
    const waiting = $("sketch").appendChild(sketchOf(places, this.#width));
    await this.change((tab) =>
      tool === "box"
        ? this.#edit({ kind: "box", name: tab.thing.name, places })
        : this.#edit({ kind: "stroke", object: tab.selected, name: tab.chosen.name, adds: tool === "brush", places, radius }),
    );
    waiting.remove();
  }
}
