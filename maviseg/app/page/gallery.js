// A folder's thumbnails, in the order of review. Only as many are made as have been scrolled to.

import { $, element, ifChanged } from "./drawing.js";
import { addressOf } from "./server.js";
import { sameName } from "./work.js";

const BATCH = 40;

// Those with no mask keep the order of their names.
const worseFirst = (a, b) => a.done - b.done || (b.doubt ?? -1) - (a.doubt ?? -1);

export class Gallery {
  rows = new Map(); // by id: {id, name, stamp, found, doubt, done}
  order = []; // of those that pass the filters
  #tiles = new Map();
  #shown = BATCH;
  #onChoose;
  #more;
  #revealing = null;

  constructor(onChoose, redraw) {
    this.#onChoose = onChoose;
    $("filters").addEventListener("change", () => {
      [this.#shown, $("tiles").scrollTop, $("tiles").scrollLeft] = [BATCH, 0, 0];
      this.take([]);
      redraw();
    });
    this.#more = new IntersectionObserver((seen) => {
      if (!seen.some(({ isIntersecting }) => isIntersecting) || this.#shown >= this.order.length) return;
      this.#shown += BATCH;
      redraw();
    });
  }

  take(rows, afresh = false) {
    if (afresh) for (const known of [this.rows, this.#tiles]) known.clear();
    for (const row of rows) this.rows.set(row.id, row);
    const [name, state] = [$("with-class").value, $("with-state").value];
    const passes = ({ found, done }) =>
      (!name || found.some((each) => sameName(each, name))) && (!state || done === (state === "done"));
    this.order = [...this.rows.values()].filter(passes).sort(worseFirst);
  }

  // The filters may pass none.
  get first() {
    return this.order[0]?.id ?? this.rows.keys().next().value;
  }

  reveal(id) {
    this.#revealing = id;
  }

  #tile({ id, name, stamp, done }, current, names) {
    if (!this.#tiles.has(id)) {
      const parts = [element("img", { loading: "lazy", alt: "" }), element("span", {}, element("bdi", {}, name))];
      this.#tiles.set(id, element("button", { className: "tile", title: name, onclick: () => this.#onChoose(id) }, ...parts));
    }
    const tile = this.#tiles.get(id);
    ifChanged(tile, [stamp, names], () => {
      tile.firstChild.src = addressOf(`thumbnails/${id}`, { drawn: (tile.draws = (tile.draws ?? 0) + 1) });
    });
    tile.classList.toggle("finished", done);
    tile.ariaCurrent = id === current;
    return tile;
  }

  // Only the list moves. On a phone the page would too, away from the photograph.
  #scrollTo(tile) {
    const [own, list] = [tile, $("tiles")].map((each) => each.getBoundingClientRect());
    const gap = (start, end) => Math.min(own[start] - list[start], 0) + Math.max(own[end] - list[end], 0);
    $("tiles").scrollBy(gap("left", "right"), gap("top", "bottom"));
  }

  draw(current, names) {
    ifChanged($("with-class"), names, (part) => {
      const chosen = part.value;
      part.replaceChildren(new Option("Any class", ""), ...names.map((name) => new Option(name, name, false, name === chosen)));
    });
    const place = this.order.findIndex(({ id }) => id === this.#revealing);
    if (place < this.#shown + BATCH) this.#shown = Math.max(this.#shown, place + 2);
    const tiles = this.order.slice(0, this.#shown).map((row) => this.#tile(row, current, names));
    const before = [...$("tiles").children];
    // The order waits for the pointer to leave, or another photograph could slip under a click.
    const held = matchMedia("(hover: hover)").matches && $("tiles").matches(":hover") && before.length === tiles.length;
    if (!held && (before.length !== tiles.length || tiles.some((tile, n) => tile !== before[n]))) {
      $("tiles").replaceChildren(...tiles);
      this.#more.disconnect();
      if (tiles.length) this.#more.observe(tiles.at(-1));
    }
    if (place >= 0 && !held && tiles[place]) this.#scrollTo(tiles[place]);
    this.#revealing = null;
    const done = [...this.rows.values()].filter((row) => row.done).length;
    const filtered = this.order.length < this.rows.size ? `, ${this.order.length.toLocaleString("en")} shown` : "";
    $("progress").textContent = `${done.toLocaleString("en")} of ${this.rows.size.toLocaleString("en")} done${filtered}`;
  }
}
