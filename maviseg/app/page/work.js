// A tab's work, and its history. The work is never changed in place, so each step can be kept whole.

const MOST_STEPS = 1000;
// Classes and photographs have keys, so that a click follows its class through a change of name.
export const BACKGROUND = { key: "background", name: "background", words: ["background"] };
const UNNAMED = { key: "object", name: "object", words: ["object"] };

export const newKey = () => crypto.getRandomValues(new Uint32Array(2)).join("-");

export const blankWork = {
  classes: [], // as typed
  byName: true,
  background: true,
  view: "edges",
  alpha: 0.9,
  neighbors: 60,
  photographs: [], // {key, name, clicks: [{key, across, down}]}
  examples: [], // {key, photograph, classes}, the last two as keys
};

const isBackground = ({ name }) => name.toLowerCase() === "background";

// Those that are asked for. Until one is named, there is an object to click on.
export function classesOf(work) {
  return work.classes.every(isBackground) ? [...work.classes, UNNAMED] : work.classes;
}

// In the order of their labels.
export function labelsOf(work) {
  const classes = classesOf(work);
  return work.background && !classes.some(isBackground) ? [BACKGROUND, ...classes] : classes;
}

export const hasNames = (work) => !work.classes.every(isBackground);

// A new name takes the place, and so the clicks, of one that has gone.
export function withClasses(work, typed) {
  const same = (a) => (b) => a.name.toLowerCase() === b.name.toLowerCase();
  const before = classesOf(work).filter((each) => !isBackground(each));
  const gone = before.filter((each) => !typed.some(same(each)));
  const keyOf = (each) =>
    isBackground(each) ? BACKGROUND.key : ((before.find(same(each)) ?? gone.shift())?.key ?? newKey());
  return { ...work, classes: typed.map((each) => ({ ...each, key: keyOf(each) })) };
}

export function withClicks(work, key, change) {
  const changed = (each) => (each.key === key ? { ...each, clicks: change(each.clicks) } : each);
  return { ...work, photographs: work.photographs.map(changed) };
}

export class History {
  #done = [];
  #undone = [];

  // `current` is the key of the photograph in view.
  constructor(work, current) {
    this.work = work;
    this.current = current;
  }

  get canUndo() {
    return this.#done.length > 0;
  }

  get canRedo() {
    return this.#undone.length > 0;
  }

  // A change that `goesOn` from the last, as in dragging a slider, is one step with it.
  change(work, { current = this.current, goesOn = false } = {}) {
    if (JSON.stringify(work) === JSON.stringify(this.work)) return;
    const before = (goesOn && this.#done.pop()?.before) || { work: this.work, current: this.current };
    this.#done = [...this.#done.slice(1 - MOST_STEPS), { before, after: { work, current } }];
    this.#undone = [];
    Object.assign(this, { work, current });
  }

  // Changes every step alike, for what is not the user's doing. It may also turn them all to a photograph.
  amend(change, current) {
    const states = [...this.#done, ...this.#undone].flatMap(({ before, after }) => [before, after]);
    for (const state of [this, ...states]) {
      Object.assign(state, { work: change(state.work), current: current || state.current });
    }
  }

  // Each also turns to the photograph that the step was made on.
  undo() {
    if (!this.canUndo) return;
    this.#undone.push(this.#done.pop());
    Object.assign(this, this.#undone.at(-1).before);
  }

  redo() {
    if (!this.canRedo) return;
    this.#done.push(this.#undone.pop());
    Object.assign(this, this.#done.at(-1).after);
  }
}
