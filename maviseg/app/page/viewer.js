// Zooming and panning the photograph, and telling that from clicking and drawing on it.

const MOST_ZOOM = 32;
const DRAG_PIXELS = { mouse: 5, pen: 8, touch: 10 };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Viewer {
  #stage;
  #frame;
  #aspect = 1;
  #zoom = 1;
  #centre = { x: 0.5, y: 0.5 }; // the part of the photograph at the stage's middle
  #pointers = new Map();
  #dragged = false;
  #hand;
  #line = null; // that is being drawn

  // The hand's `click`, `sketch` and `draw` get places, as shares of the photograph's width and
  // height. While it `draws`, the first button or one finger draws, and any other drag pans.
  constructor(stage, frame, hand) {
    this.#hand = hand;
    this.#stage = stage;
    this.#frame = frame;
    new ResizeObserver(() => this.#place()).observe(stage);
    stage.addEventListener("contextmenu", (event) => event.preventDefault());
    stage.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    stage.addEventListener("pointerdown", (event) => this.#press(event));
    stage.addEventListener("pointermove", (event) => this.#move(event));
    stage.addEventListener("pointerup", (event) => this.#release(event));
    stage.addEventListener("pointerleave", () => this.#line || hand.sketch([]));
    stage.addEventListener("pointercancel", (event) => {
      this.#pointers.delete(event.pointerId);
      this.#dropLine();
    });
  }

  fit(aspect = this.#aspect) {
    this.#aspect = aspect;
    this.#zoom = 1;
    this.#place();
  }

  // What lies under the point stays there. Without one, that is the middle.
  zoomBy(factor, point) {
    const fixed = point ? this.#share(point) : this.#centre;
    const zoom = clamp(this.#zoom * factor, 1, MOST_ZOOM);
    const towards = (axis) => fixed[axis] + ((this.#centre[axis] - fixed[axis]) * this.#zoom) / zoom;
    this.#centre = { x: towards("x"), y: towards("y") };
    this.#zoom = zoom;
    this.#place();
  }

  #share({ x, y }) {
    const box = this.#frame.getBoundingClientRect();
    return { x: (x - box.left) / box.width, y: (y - box.top) / box.height };
  }

  #place() {
    const { clientWidth, clientHeight } = this.#stage;
    const width = this.#zoom * Math.min(clientWidth, clientHeight * this.#aspect);
    const height = width / this.#aspect;
    if (!width) return;
    const within = (share, seen) => (seen < 1 ? clamp(share, seen / 2, 1 - seen / 2) : 0.5);
    const x = within(this.#centre.x, clientWidth / width);
    const y = within(this.#centre.y, clientHeight / height);
    this.#centre = { x, y };
    const box = { left: clientWidth / 2 - x * width, top: clientHeight / 2 - y * height, width, height };
    for (const [name, pixels] of Object.entries(box)) this.#frame.style[name] = `${pixels}px`;
  }

  #wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
    this.zoomBy(Math.exp(-pixels / (event.ctrlKey ? 100 : 400)), event);
  }

  #press(event) {
    this.#stage.focus({ preventScroll: true }); // which also sends off classes that were typed
    this.#stage.setPointerCapture(event.pointerId);
    const point = { x: event.x, y: event.y };
    this.#pointers.set(event.pointerId, { start: point, last: point });
    this.#dragged = this.#pointers.size > 1;
    if (this.#dragged || event.button !== 0 || !this.#hand.draws) this.#dropLine();
    else this.#hand.sketch((this.#line = [this.#placeOf(point)]));
  }

  #placeOf(point) {
    const { x, y } = this.#share(point);
    return [clamp(x, 0, 1), clamp(y, 0, 1)];
  }

  #dropLine() {
    this.#line = null;
    this.#hand.sketch([]);
  }

  #release(event) {
    const [pointer, line] = [this.#pointers.get(event.pointerId), this.#line];
    this.#pointers.delete(event.pointerId);
    this.#dropLine();
    if (line) return this.#hand.draw(line);
    if (!pointer || this.#dragged || (event.button !== 0 && event.button !== 2)) return;
    const { x, y } = this.#share(pointer.start);
    // On a Mac, Ctrl and a click is the right click.
    if (x >= 0 && x < 1 && y >= 0 && y < 1) this.#hand.click([x, y], event.button === 2 || event.ctrlKey);
  }

  #move(event) {
    const pointer = this.#pointers.get(event.pointerId);
    const point = { x: event.x, y: event.y };
    if (this.#hand.draws && (this.#line || !pointer)) {
      this.#line?.push(this.#placeOf(point));
      if (pointer) pointer.last = point;
      return this.#hand.sketch(this.#line ?? [this.#placeOf(point)]);
    }
    if (!pointer) return;
    const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    this.#dragged ||= distance(point, pointer.start) > DRAG_PIXELS[event.pointerType];
    if (!this.#dragged) return;
    const other = [...this.#pointers.values()].find((each) => each !== pointer)?.last;
    const [from, to] = [this.#share(pointer.last), this.#share(point)];
    const share = 1 / this.#pointers.size;
    this.#centre = { x: this.#centre.x - share * (to.x - from.x), y: this.#centre.y - share * (to.y - from.y) };
    this.#place();
    if (other) {
      const between = { x: (point.x + other.x) / 2, y: (point.y + other.y) / 2 };
      this.zoomBy(distance(point, other) / Math.max(distance(pointer.last, other), 1), between);
    }
    pointer.last = point;
  }
}
