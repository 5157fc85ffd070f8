// Keeping the picture in step with the work. The work lives here, so no lost connection can cost any.

import { $, drawClasses, drawSelected, drawSettings, drawTimes } from "./drawing.js";
import { History } from "./history.js";
import { drawDots, drawOutlines } from "./overlay.js";
import { AS_FILE, Lost, Offline, ask, pause, sources, withSources } from "./server.js";
import { BACKGROUND, blankWork, labelsOf, sameName, searchOf, withPhotograph } from "./work.js";

const RETRY_MS = 1000;
const PREPARE_AFTER_MS = 200; // so that photographs which are only passed through cost nothing
const OFFLINE = "The server can't be reached. Your work is kept, and the page will go on when it can.";

export class Tab {
  history = new History(blankWork);
  setup = null;
  keeper = null; // of the photographs: a Folder, or an Album
  notice = ""; // about the last thing that the user did
  selected = null; // an object's number
  actions = 0; // that there have been
  #chosen = null;
  #thing = null;
  #following = false;
  #onSetup;
  #onShown;
  #answer = { colours: [], messages: [] };
  #shown = null; // the source of the photograph on the stage
  #stale = false;
  #fetching = false;
  #offline = false;
  #queue = Promise.resolve();
  #waitingActions = 0;

  constructor({ onSetup, onShown }) {
    [this.#onSetup, this.#onShown] = [onSetup, onShown];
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

  get objects() {
    return (this.ready && this.#answer.objects) || [];
  }

  get selection() {
    return this.objects.find(({ id }) => id === this.selected);
  }

  get dots() {
    if (!this.ready) return [];
    const colourOf = (found) => this.#answer.colours[labelsOf(this.work).findIndex(found)];
    const { sheet } = this.photograph;
    if (!sheet) {
      return this.clicks.map((click) => ({ click, place: [click.across, click.down], colour: colourOf(({ key }) => key === click.key) }));
    }
    const deleted = new Set(sheet.edits.filter(({ kind }) => kind === "delete").map(({ object }) => object));
    const nameOf = (edit) => this.objects.find(({ id }) => id === edit.object)?.name ?? edit.name;
    const colour = (edit) => (edit.adds ? colourOf(({ name }) => sameName(name, nameOf(edit))) : "black");
    const shown = sheet.edits.filter(({ dot, object }) => dot && !sheet.done && !deleted.has(object));
    return shown.map((edit) => ({ edit, place: edit.dot, colour: colour(edit) }));
  }

  get ready() {
    return this.#shown === sources.get(this.history.current);
  }

  get idle() {
    return this.#waitingActions === 0;
  }

  changePhotograph(changes, ofWork = {}) {
    this.history.change({ ...withPhotograph(this.work, this.history.current, () => changes), ...ofWork });
  }

  // The photograph's own, or a new one of the mask that the search gives it.
  async sheet() {
    return this.photograph.sheet ?? this.keeper.newSheet();
  }

  // Actions run in the order in which the user did them, even if one must wait for the server.
  // What one has changed is kept before it is drawn.
  act(action) {
    this.actions++;
    this.#waitingActions++;
    this.#drawBusy();
    return (this.#queue = this.#queue.then(async () => {
      const { work, current } = this.history;
      try {
        this.notice = "";
        await action();
      } catch (error) {
        this.notice = this.explain(error);
      }
      await this.keeper?.keep();
      const changed = work !== this.work;
      if (current !== this.history.current || (changed && !this.photograph?.sheet)) this.selected = null;
      this.#waitingActions--;
      this.refresh();
    }));
  }

  // Asks about the photograph in view, with all that its mask depends on.
  askAbout(route, { examples = this.keeper.examples, ...extra } = {}, options) {
    const { work, photograph, clicks } = this;
    const nameOf = (key) => labelsOf(work).find((each) => each.key === key)?.name ?? null;
    return withSources([photograph, ...examples].map(({ key }) => key), (idOf) => {
      const body = {
        ...searchOf(work),
        photograph: idOf(photograph.key),
        name: photograph.name,
        sheet: photograph.sheet,
        clicks: clicks.map((click) => ({ ...click, name: nameOf(click.key) })),
        given: work.given && { id: work.given.id, names: work.given.classes.map(nameOf) },
        examples: examples.map(({ key, sheet }) => ({ photograph: idOf(key), sheet })),
        ...extra,
      };
      return ask(route, body, options);
    });
  }

  // Until the models have loaded, or have failed to.
  async follow() {
    if (this.#following) return;
    for (this.#following = true; this.#following; ) {
      const setup = await ask("setup").catch(() => null);
      if (setup && JSON.stringify(setup) !== JSON.stringify(this.setup)) {
        this.setup = setup;
        drawSettings(this.work, setup);
        await this.#onSetup(setup);
        this.refresh();
        this.#prepare();
      }
      this.#following = !setup || setup.waiting;
      if (this.#following) await pause(RETRY_MS);
    }
  }

  explain(error) {
    if (error instanceof Offline) return "The server can't be reached, so that was not done.";
    if (!(error instanceof Lost)) return error.message;
    const { name } = sources.get(error.key);
    return `The server has dropped ${name}, and the page no longer has it. Open that file again, and your work on it comes back.`;
  }

  #hint() {
    const { takesWords, takesClicks, objects } = this.setup;
    if (this.objects.length || this.#answer.messages.length || !this.ready || this.photograph.sheet?.done) return "";
    if (!(takesClicks || objects)) return "Type the classes to look for, and press Enter.";
    return `Click on the object${takesWords ? ", or type its name under Classes" : ""}. A right click removes.`;
  }

  #drawBusy() {
    document.body.ariaBusy = this.#fetching || !this.idle;
  }

  draw() {
    const { work, history, ready, photograph, keeper } = this;
    if (!photograph) return;
    const { colours, messages, command, picture } = this.#answer;
    const done = Boolean(photograph.sheet?.done);
    drawClasses(work, this.chosen.key, colours);
    drawDots(this.dots);
    drawOutlines(ready ? this.#answer : {}, this.selected);
    drawSelected(work, this.selection);
    drawSettings(work, this.setup);
    keeper.draw();
    document.body.classList.toggle("done", done);
    $("undo").disabled = !history.canUndo || keeper.locked;
    $("redo").disabled = !history.canRedo || keeper.locked;
    $("photograph").hidden = !ready;
    $("mask").hidden = !(ready && picture);
    $("command").value = (ready && command) || "";
    const said = [this.#offline && OFFLINE, this.notice, ...messages, keeper.remark || this.#hint(), this.setup.limitation];
    $("messages").textContent = [...new Set(said.filter(Boolean))].join("\n");
    this.#drawBusy();
  }

  // The server gets ready for a first click, here and on the next photograph.
  async #prepare() {
    const key = this.ready && this.history.current;
    await pause(PREPARE_AFTER_MS);
    for (const each of [key, this.keeper.next]) {
      const id = sources.get(each)?.id;
      if (id && key === this.history.current) await ask(`photographs/${id}/prepare`, "").catch(() => {});
    }
  }

  async #showPhotograph(key) {
    const source = sources.get(key);
    const content = await withSources([key], (idOf) => ask(`photographs/${idOf(key)}`, undefined, AS_FILE));
    const image = $("photograph");
    this.#shown = null;
    URL.revokeObjectURL(image.src);
    image.src = URL.createObjectURL(new Blob([content], { type: "image/jpeg" }));
    await image.decode();
    this.#onShown(image.naturalWidth / image.naturalHeight);
    this.#shown = source;
    this.#answer = { colours: this.#answer.colours, messages: [] };
    this.#prepare();
  }

  async #fetchPicture() {
    if (!this.ready) {
      await this.#showPhotograph(this.history.current);
      this.#stale = true;
      return;
    }
    if (this.photograph.problem) throw new Error(this.photograph.problem);
    const cutout = $("preview").checked ? this.thing.name : null;
    const { work } = this;
    // Selecting an object, or choosing a class, changes no pixel.
    if (this.#answer.of?.work === work && this.#answer.of.cutout === cutout && this.#answer.of.setup === this.setup) return;
    const answer = { of: { work, cutout, setup: this.setup }, ...(await this.askAbout("mask", { cutout })) };
    if (answer.picture) {
      $("mask").src = `data:image/png;base64,${answer.picture}`;
      await $("mask").decode();
    }
    $("frame").classList.toggle("cut-out", Boolean(cutout && answer.picture));
    drawTimes(answer.seconds ?? {});
    this.#answer = answer;
    if (work === this.work && this.idle && !this.selection) this.selected = null;
  }

  // One request at a time, and always for the latest work. So no answer can overtake another.
  async refresh() {
    if (!this.photograph) return;
    const running = this.#fetching;
    this.#stale = this.#fetching = true;
    this.draw();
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
          this.draw();
          this.follow(); // a server that comes back may be another, or still be loading
          await pause(RETRY_MS);
        } else {
          $("frame").classList.remove("cut-out");
          this.#answer = { colours: this.#answer.colours, messages: [this.explain(error)] };
        }
      }
      this.#fetching = this.#stale;
      this.draw();
    }
  }
}
