// The photographs of a folder. Each change goes to the server, and others' changes come from it.

import { $ } from "./drawing.js";
import { Gallery } from "./gallery.js";
import { History } from "./history.js";
import { Conflict, Offline, ask, pause, sources } from "./server.js";
import { UNNAMED, labelsOf, searchOf, withPhotograph, withSearch, withSheetsRenamed } from "./work.js";

const LOOK_MS = 1000;
const EAGER_MS = 250; // while the mask in view is being made
const GLANCE_MS = 500; // a mask that came less long ago can't have been looked at
const MOST_STEPS_RESTORED = 50;
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export class Folder {
  examples = []; // the server has them
  done = [];
  #tab;
  #gallery;
  #seen = {}; // the server's last answer
  #saved = {}; // what the server has of the photograph in view: {sheet, version}
  #search = null; // and of the search, as text
  #failure = "";
  #passed = new Set(); // without finishing them
  #finished = null;
  #swapped = -GLANCE_MS;

  constructor(tab) {
    this.#tab = tab;
    this.#gallery = new Gallery((id) => tab.act(() => this.#turnTo(id)), () => tab.draw());
  }

  get #sheet() {
    return this.#tab.photograph?.sheet;
  }

  get locked() {
    return Boolean(this.#sheet?.done);
  }

  get unsaved() {
    return this.#sheet !== this.#saved.sheet;
  }

  // The most doubtful that is still to do.
  get next() {
    const open = this.#gallery.order.filter(({ id, done }) => !done && id !== this.#tab.history.current);
    return (open.find(({ id }) => !this.#passed.has(id)) ?? open[0])?.id;
  }

  // None if the server has been started again without this photograph.
  get #row() {
    return this.#gallery.rows.get(this.#tab.history.current);
  }

  get #awaitsMask() {
    const blank = !this.#row?.stamp && !this.#sheet?.edits.length;
    return blank && (this.#tab.setup.waiting || this.#seen.upkeep.due > 0) && !this.#seen.upkeep.problem;
  }

  get remark() {
    const { problem, coming } = this.#seen.upkeep;
    if (this.#failure || problem) return this.#failure || problem;
    return this.#awaitsMask ? "Its mask is being made." : coming ? "A newer mask is being made. If you change this one, yours stays." : "";
  }

  noteDownload() {}

  async takeUp() {
    if (this.#seen.run) return;
    while (!(await this.#look().catch(() => false))) await pause(LOOK_MS);
    const wanted = location.hash.slice(1);
    await this.#tab.act(() => this.#open(this.#gallery.rows.has(wanted) ? wanted : this.#gallery.first));
    this.#follow();
  }

  // Stored masks keep their names. Only the class that had none takes the one that it is given.
  renamed(work) {
    return this.locked ? work : withSheetsRenamed(work, this.#tab.work, ({ key }) => key === UNNAMED.key);
  }

  async #look() {
    const tab = this.#tab;
    const [actions, idle, { run, turn }] = [tab.actions, tab.idle, this.#seen];
    const seen = await ask("folder", { run, turn, soon: [tab.history.current, this.next].filter(Boolean) });
    if (run && seen.run !== run) tab.follow();
    this.#gallery.take(seen.rows, seen.run !== run);
    this.#seen = seen;
    if (!idle || actions !== tab.actions) return true; // what it says of this tab's work is out of date
    if (this.#failure) {
      tab.act(() => {});
    } else if (JSON.stringify(searchOf(withSearch(tab.work, seen.search))) !== this.#search) {
      tab.history.amend((work) => withSearch(work, seen.search));
      this.#search = JSON.stringify(searchOf(tab.work));
      tab.refresh();
    } else if (run && !this.#row) {
      tab.act(() => this.#open(this.#gallery.first));
    } else if (seen.edition && seen.edition !== sources.get(tab.history.current).edition) {
      tab.act(() => this.#takeTheirs());
    } else if (seen.version && seen.version !== this.#saved.version && tab.selected === null) {
      tab.act(() => this.#takeTheirs());
    }
    return true;
  }

  async #follow() {
    for (;;) {
      await this.#look().catch((error) => {
        if (!(error instanceof Offline)) this.#tab.notice = error.message;
        this.#tab.follow(); // a server that comes back may have no folder
      });
      this.#tab.draw();
      await pause(this.#tab.photograph && this.#awaitsMask ? EAGER_MS : LOOK_MS);
    }
  }

  async #takeTheirs() {
    const { version } = this.#saved;
    await this.#open(this.#tab.history.current);
    [this.#swapped, this.#tab.selected] = [performance.now(), null];
    const byPerson = this.#sheet?.edits.length || this.locked;
    if (byPerson && version !== this.#saved.version) this.#tab.notice = "This mask has been changed in another tab.";
  }

  // Its edits become the steps to undo.
  #show(id, { sheet, version, problem, edition = sources.get(id)?.edition }) {
    const tab = this.#tab;
    const photograph = { key: id, name: this.#gallery.rows.get(id).name, clicks: [], problem };
    const workOf = (sheet) => ({ ...tab.work, photographs: [{ ...photograph, sheet }] });
    const earlier = (sheet?.edits ?? []).map((_, number) => number).slice(-MOST_STEPS_RESTORED);
    const [first, ...steps] = [...earlier.map((number) => ({ ...sheet, edits: sheet.edits.slice(0, number) })), sheet].map(workOf);
    if (!sources.has(id) || sources.get(id).edition !== edition) sources.set(id, { id, edition });
    tab.history = new History(first, id);
    for (const step of steps) tab.history.change(step);
    this.#saved = { sheet, version };
    history.replaceState(null, "", `#${id}`);
  }

  async #open(id) {
    const { version, edition } = this.#seen;
    const problem = (error) => (error instanceof Offline ? Promise.reject(error) : { problem: error.message, version, edition });
    this.#show(id, await ask(`sheets/${id}`).catch(problem));
  }

  async #saveSheet() {
    const tab = this.#tab;
    const [sheet, id] = [this.#sheet, tab.history.current];
    const names = labelsOf(tab.work).map(({ name }) => name);
    try {
      const { version, row } = await ask("sheets", { photograph: id, sheet, names, version: this.#saved.version });
      this.#saved = { sheet, version };
      this.#gallery.take([row]);
    } catch (error) {
      if (!(error instanceof Conflict)) throw error;
      this.#saved = await ask(`sheets/${id}`);
      tab.history.change(withPhotograph(tab.work, id, () => ({ sheet: this.#saved.sheet })));
      this.#saved.sheet = this.#sheet;
      tab.selected = null;
      tab.notice = `${error.message} Your change was not saved, and this is theirs.${this.locked ? "" : " Undo puts yours in its place."}`;
    }
  }

  // Whether all is saved now. What isn't is sent again every second.
  async keep() {
    const search = JSON.stringify(searchOf(this.#tab.work));
    try {
      if (this.unsaved) await this.#saveSheet();
      if (search !== this.#search) await ask("search", search);
      [this.#search, this.#failure] = [search, ""];
    } catch (error) {
      this.#failure = `Not saved yet: ${error instanceof Offline ? "the server can't be reached" : error.message}.`;
    }
    return !this.unsaved;
  }

  async #turnTo(id) {
    const left = this.#tab.history.current;
    if (!id || id === left) return;
    if (!(await this.keep()) && !confirm(`${this.#failure} Go on, and lose the last changes to this mask?`)) return;
    await this.#open(id);
    this.#finished = null;
    this.#passed.add(left);
    this.#gallery.reveal(id);
  }

  step(by) {
    const { order } = this.#gallery;
    const place = order.findIndex(({ id }) => id === this.#tab.history.current);
    // One that was just finished has gone to the end of the order.
    return this.#turnTo((by < 0 && this.#finished) || order[place < 0 ? 0 : place + by]?.id);
  }

  newSheet() {
    throw new Error(this.#tab.photograph.problem);
  }

  async findAgain() {
    this.#tab.changePhotograph({ sheet: await this.#tab.askAbout("start", { sheet: null }) });
    this.#tab.selected = null;
  }

  async clear() {
    this.#tab.changePhotograph({ sheet: { ...(await this.#tab.sheet()), edits: [] } });
  }

  async finish() {
    const tab = this.#tab;
    const id = tab.history.current;
    if (this.#awaitsMask) throw new Error("It has no mask yet.");
    if (performance.now() < this.#swapped + GLANCE_MS) throw new Error("This mask has only just come. Look at it first.");
    if (!this.locked) tab.changePhotograph({ sheet: { ...(await tab.sheet()), done: true } });
    if (!(await this.keep()) || tab.notice) return;
    if (!this.next) tab.notice = "All of these are done. You can export them now.";
    await this.#turnTo(this.next);
    this.#finished = id;
  }

  async reopen() {
    this.#tab.changePhotograph({ sheet: { ...this.#sheet, done: false } });
    if (await this.keep()) this.#show(this.#tab.history.current, this.#saved);
  }

  draw() {
    const { work, history, photograph } = this.#tab;
    const { learning, due, examples, helps } = this.#seen.upkeep;
    this.#gallery.draw(history.current, labelsOf(work).map(({ name }) => name));
    $("name").textContent = photograph.name;
    $("saved").textContent = this.unsaved ? "Not saved" : this.#row?.stamp ? "Saved" : "";
    const trial = helps ? "they improve the others" : examples > 1 ? "they don't improve the others so far" : "the next one will show whether it helps";
    const said = [
      examples && work.carrying === "tried" && `${count(examples, "example")}: ${trial}.`,
      learning ? `Learning from ${count(learning, "photograph")}.` : due && `${count(due, "mask")} to make.`,
    ];
    $("upkeep").textContent = said.filter(Boolean).join(" ");
  }
}
