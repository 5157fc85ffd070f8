// Keeping the picture in step with the work. The work lives here, so no lost connection can cost any.

import { $, drawClasses, drawDots, drawPhotographs, drawSettings, drawTimes } from "./drawing.js";
import { Lost, Offline, ask, pause, sources, withSources } from "./server.js";
import { BACKGROUND, History, blankWork, classesOf, hasNames, labelsOf, newKey, withClasses } from "./work.js";

const STORED = "maviseg-work-1";
const RETRY_MS = 1000;
const OFFLINE = "The server can't be reached. Your work is kept, and the page will go on when it can.";

export class Tab {
  history = new History(blankWork);
  setup = null;
  notice = ""; // about the last thing that the user did
  #chosen = null;
  #thing = null;
  #following = false;
  #viewer;
  #answer = { colours: [], messages: [] };
  #shown = null; // the key of the photograph on the stage
  #stale = false;
  #fetching = false;
  #offline = false;
  #actions = Promise.resolve();
  #waitingActions = 0;

  constructor(viewer) {
    this.#viewer = viewer;
    try {
      const { work, current, known } = JSON.parse(sessionStorage.getItem(STORED));
      for (const [key, source] of known) sources.set(key, source);
      this.history = new History(work, current);
    } catch {
      // a new tab, or a browser that stores nothing
    }
  }

  get work() {
    return this.history.work;
  }

  get photograph() {
    return this.work.photographs.find(({ key }) => key === this.history.current);
  }

  // Never the background, unless the user has chosen that.
  get chosen() {
    return labelsOf(this.work).find(({ key }) => key === this.#chosen) ?? this.thing;
  }

  set chosen(key) {
    this.#chosen = key;
    if (key !== BACKGROUND.key) this.#thing = key;
  }

  // What is cut out: the thing that was last chosen, even while the background is being clicked.
  get thing() {
    const things = labelsOf(this.work).filter(({ key }) => key !== BACKGROUND.key);
    return things.find(({ key }) => key === this.#thing) ?? things[0];
  }

  // Those of a class that is no longer listed wait for it to come back.
  get clicks() {
    const keys = labelsOf(this.work).map(({ key }) => key);
    return this.photograph.clicks.filter(({ key }) => keys.includes(key));
  }

  get ready() {
    return this.#shown === this.history.current;
  }

  // Actions run in the order in which the user did them, even if one must wait for the server.
  act(action) {
    this.#waitingActions++;
    this.#drawBusy();
    this.#actions = this.#actions.then(async () => {
      try {
        this.notice = "";
        await action();
      } catch (error) {
        this.notice = this.#explain(error);
      }
      this.#waitingActions--;
      this.refresh();
    });
  }

  // Asks about the photograph in view, with all that its mask depends on.
  askAbout(route, as, extra = {}) {
    const { work, photograph, clicks, setup } = this;
    const nameOf = (key) => labelsOf(work).find((each) => each.key === key)?.name ?? null;
    return withSources([photograph.key, ...work.examples.map(({ key }) => key)], (idOf) => {
      const body = {
        photograph: idOf(photograph.key),
        name: photograph.name,
        classes: classesOf(work),
        background: work.background,
        by_name: setup.takesWords && hasNames(work) && (work.byName || !setup.takesClicks),
        clicks: clicks.map((click) => ({ ...click, name: nameOf(click.key) })),
        examples: work.examples.map(({ key, classes }) => ({ id: idOf(key), names: classes.map(nameOf) })),
        view: work.view,
        alpha: work.alpha,
        neighbors: work.neighbors,
        ...extra,
      };
      return ask(route, JSON.stringify(body), as);
    });
  }

  // Until the models have loaded, or have failed to.
  async follow() {
    if (this.#following) return;
    for (this.#following = true; this.#following; ) {
      const setup = await ask("setup").catch(() => null);
      if (setup && JSON.stringify(setup) !== JSON.stringify(this.setup)) {
        this.setup = setup;
        this.#takeUp(setup);
        this.refresh();
      }
      this.#following = !setup || setup.waiting;
      if (this.#following) await pause(RETRY_MS);
    }
  }

  // The command's own photograph and bank. No step of the history may be without them.
  #takeUp({ photograph, given, waiting }) {
    const known = (id) => [...sources.values()].some((source) => source.id === id);
    if (!known(photograph.id)) {
      const key = newKey();
      sources.set(key, { ...photograph, kind: "photographs", own: true });
      const untouched = this.work.photographs.every(({ key, clicks }) => sources.get(key).own && !clicks.length);
      const added = { key, name: photograph.name, clicks: [] };
      this.history.amend((work) => ({ ...work, photographs: [...(untouched ? [] : work.photographs), added] }), untouched && key);
    }
    for (const key of sources.keys()) {
      if (waiting || !key.startsWith("given") || key === given?.id) continue;
      sources.delete(key); // the server has been started again, with another bank or none
      this.history.amend((work) => ({ ...work, examples: work.examples.filter((each) => each.key !== key) }));
    }
    if (given && !known(given.id)) {
      sources.set(given.id, { id: given.id, kind: "examples" });
      this.history.amend((before) => {
        const names = [...new Set([...given.names, ...before.classes.map(({ name }) => name)])];
        const work = withClasses(before, names.map((name) => ({ name, words: [name] })));
        const classes = work.classes.slice(0, given.names.length).map(({ key }) => key);
        return { ...work, background: false, examples: [{ key: given.id, classes }, ...work.examples] };
      });
    }
  }

  #explain(error) {
    if (error instanceof Offline) return "The server can't be reached, so that was not done.";
    if (!(error instanceof Lost)) return error.message;
    const { kind, name } = sources.get(error.key);
    return kind === "examples"
      ? "The server has dropped the examples, and the page no longer has them. Press Forget examples, and add them again."
      : `The server has dropped ${name}, and the page no longer has it. Open that file again, and its clicks come back.`;
  }

  #hint() {
    const { takesWords, takesClicks } = this.setup;
    if (this.#answer.picture || this.#answer.messages.length || !this.ready) return "";
    if (!takesClicks) return "Type the classes to look for, and press Enter.";
    return `Click on the object${takesWords ? ", or type its name under Classes" : ""}. A right click removes.`;
  }

  #drawBusy() {
    document.body.ariaBusy = this.#fetching || this.#waitingActions > 0;
  }

  #draw() {
    const { work, history } = this;
    const { colours, messages, command, picture } = this.#answer;
    drawClasses(work, this.chosen.key, colours);
    drawDots(work, this.ready ? this.clicks : [], colours);
    drawPhotographs(work, history.current);
    drawSettings(work, this.setup);
    $("undo").disabled = !history.canUndo;
    $("redo").disabled = !history.canRedo;
    $("photograph").hidden = !this.ready;
    $("mask").hidden = !(this.ready && picture);
    $("command").value = (this.ready && command) || "";
    const said = [this.#offline && OFFLINE, this.notice, ...messages, this.#hint(), this.setup.limitation];
    $("messages").textContent = [...new Set(said.filter(Boolean))].join("\n");
    this.#drawBusy();
  }

  #store() {
    const known = [...sources].map(([key, { file, ...source }]) => [key, source]);
    try {
      sessionStorage.setItem(STORED, JSON.stringify({ work: this.work, current: this.history.current, known }));
    } catch {
      // then a reload starts again
    }
  }

  async #showPhotograph(key) {
    const content = await withSources([key], (idOf) => ask(`photographs/${idOf(key)}`, undefined, "blob"));
    const image = $("photograph");
    this.#shown = null;
    URL.revokeObjectURL(image.src);
    image.src = URL.createObjectURL(new Blob([content], { type: "image/jpeg" }));
    await image.decode();
    this.#viewer.fit(image.naturalWidth / image.naturalHeight);
    this.#shown = key;
    this.#answer = { colours: this.#answer.colours, messages: [] };
  }

  async #fetchPicture() {
    if (!this.ready) {
      await this.#showPhotograph(this.history.current);
      this.#stale = true;
      return;
    }
    const cutout = $("preview").checked ? this.thing.name : null;
    const answer = await this.askAbout("mask", "json", { cutout });
    if (answer.picture) {
      $("mask").src = `data:image/png;base64,${answer.picture}`;
      await $("mask").decode();
    }
    $("frame").classList.toggle("cut-out", Boolean(cutout && answer.picture));
    drawTimes(answer.seconds);
    this.#answer = answer;
  }

  // One request at a time, and always for the latest work. So no answer can overtake another.
  async refresh() {
    if (!this.setup) return;
    const running = this.#fetching;
    this.#stale = this.#fetching = true;
    this.#store();
    this.#draw();
    if (running) return;
    while (this.#stale) {
      this.#stale = false;
      try {
        await this.#fetchPicture();
        this.#offline = false;
      } catch (error) {
        this.#offline = error instanceof Offline;
        if (this.#offline) {
          this.#stale = true;
          this.#draw();
          this.follow(); // a server that comes back may be another, or still be loading
          await pause(RETRY_MS);
        } else {
          $("frame").classList.remove("cut-out");
          this.#answer = { colours: this.#answer.colours, messages: [this.#explain(error)] };
        }
      }
      this.#fetching = this.#stale;
      this.#draw();
    }
    this.#store();
  }
}
