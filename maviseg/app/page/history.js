// Undoing and redoing. The work is never changed in place, so each step can be kept whole.

const MOST_STEPS = 1000;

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
