// The photographs of a tab that has no folder. Their work is kept in the browser.

import { drawPhotographs } from "./drawing.js";
import { History } from "./history.js";
import { sources } from "./server.js";
import { hasNames, newKey, withClasses, withPhotograph, withSearch, withSheetsRenamed } from "./work.js";

const STORED = "maviseg-work-2";

export class Album {
  locked = false; // undoing may take back a Done
  #tab;
  #downloaded = new WeakSet();

  constructor(tab) {
    this.#tab = tab;
    try {
      const { work, current, known } = JSON.parse(sessionStorage.getItem(STORED));
      for (const [key, source] of known) sources.set(key, source);
      tab.history = new History(work, current);
    } catch {
      // a new tab, or a browser that stores nothing
    }
    addEventListener("pagehide", () => this.keep());
  }

  get #photographs() {
    return this.#tab.work.photographs;
  }

  get done() {
    return this.#photographs.filter(({ sheet }) => sheet?.done);
  }

  // With no folder to try them on, they are taken to help only where there are no words.
  get examples() {
    const { work, setup, photograph } = this.#tab;
    const byName = setup.takesWords && hasNames(work) && work.byName;
    return !photograph.sheet && { always: true, tried: !byName }[work.carrying] ? this.done : [];
  }

  get next() {
    const place = this.#photographs.indexOf(this.#tab.photograph);
    return [...this.#photographs.slice(place + 1), ...this.#photographs.slice(0, place)].find(({ sheet }) => !sheet?.done)?.key;
  }

  get unsaved() {
    return this.#photographs.some((each) => (each.clicks.length || each.sheet) && !this.#downloaded.has(each));
  }

  noteDownload() {
    this.#downloaded.add(this.#tab.photograph);
  }

  // The command's own photograph, classes and bank. No step of the history may be without them.
  takeUp({ photograph, given, waiting, search }) {
    const { history } = this.#tab;
    if (!this.#photographs.length) history.amend((work) => withSearch(work, search));
    if (![...sources.values()].some(({ id }) => id === photograph.id)) {
      const key = newKey();
      sources.set(key, { ...photograph, own: true });
      const untouched = this.#photographs.every(({ key, clicks, sheet }) => sources.get(key).own && !clicks.length && !sheet);
      const added = { key, name: photograph.name, clicks: [] };
      history.amend((work) => ({ ...work, photographs: [...(untouched ? [] : work.photographs), added] }), untouched && key);
    }
    // The server may have been started again, with another bank or none.
    if (waiting || given?.id === this.#tab.work.given?.id) return;
    history.amend((before) => {
      if (!given) return { ...before, given };
      const known = before.classes.filter(({ name }) => !given.names.includes(name));
      const own = given.names.map((name) => before.classes.find((each) => each.name === name) ?? { name, words: [name] });
      const work = withClasses(before, [...own, ...known]);
      return { ...work, background: false, given: { id: given.id, classes: work.classes.slice(0, own.length).map(({ key }) => key) } };
    });
  }

  renamed(work) {
    return withSheetsRenamed(work, this.#tab.work, () => true);
  }

  newSheet() {
    return this.#tab.askAbout("start");
  }

  keep() {
    const { work, current } = this.#tab.history;
    const known = [...sources].map(([key, { file, ...source }]) => [key, source]);
    try {
      sessionStorage.setItem(STORED, JSON.stringify({ work, current, known }));
    } catch {
      // then a reload, which asks first, starts from an earlier state
    }
  }

  turnTo(place) {
    this.#tab.history.current = (this.#photographs[place] ?? this.#tab.photograph).key;
  }

  step(by) {
    this.turnTo(this.#photographs.indexOf(this.#tab.photograph) + by);
  }

  clear() {
    this.#tab.changePhotograph({ clicks: [], sheet: undefined });
  }

  async finish() {
    const tab = this.#tab;
    const sheet = { ...(await tab.sheet()), done: true };
    const current = this.next ?? tab.history.current;
    tab.history.change(withPhotograph(tab.work, tab.history.current, () => ({ sheet })), { current });
    tab.history.current = current;
  }

  reopen() {
    this.#tab.changePhotograph({ sheet: { ...this.#tab.photograph.sheet, done: false } });
  }

  open(files) {
    const tab = this.#tab;
    const { mostBytes } = tab.setup;
    const large = files.filter(({ size }) => size > mostBytes).map(({ name }) => name);
    if (large.length) tab.notice = `Past the limit of ${mostBytes / 2 ** 20} MiB: ${large.join(", ")}.`;
    const opened = files.filter(({ size }) => size <= mostBytes).map((file) => {
      // One that is open already, or that a reload took from the page, keeps its work.
      const stamp = [file.name, file.size, file.lastModified].join("/");
      const known = this.#photographs.find(({ key }) => sources.get(key).stamp === stamp);
      const photograph = known ?? { key: newKey(), name: file.name, clicks: [] };
      sources.set(photograph.key, { name: file.name, stamp, file });
      return photograph;
    });
    if (!opened.length) return;
    tab.history.change({ ...tab.work, photographs: [...new Set([...this.#photographs, ...opened])] }, { current: opened[0].key });
    tab.history.current = opened[0].key;
  }

  close() {
    const tab = this.#tab;
    const photographs = this.#photographs.filter((each) => each !== tab.photograph);
    const place = Math.min(this.#photographs.indexOf(tab.photograph), photographs.length - 1);
    if (photographs.length) tab.history.change({ ...tab.work, photographs }, { current: photographs[place].key });
  }

  draw() {
    drawPhotographs(this.#tab.work, this.#tab.history.current);
  }
}
