// A tab's work, and the ways to change it, each of which gives a new one.

// Classes and photographs have keys, so that a click follows its class through a change of name.
export const BACKGROUND = { key: "background", name: "background", words: ["background"] };
export const UNNAMED = { key: "object", name: "object", words: ["object"] };

export const newKey = () => crypto.getRandomValues(new Uint32Array(2)).join("-");

export const blankWork = {
  classes: [], // as typed
  byName: true,
  background: true,
  view: "edges",
  alpha: 0.9,
  neighbors: 60,
  carrying: "tried",
  given: null, // the command's bank: {id, classes}, the latter as keys
  // {key, name, clicks: [{key, across, down}], sheet}. With a sheet, its mask no longer follows the search.
  photographs: [],
};

export const sameName = (a, b) => a.toLowerCase() === b.toLowerCase();

const isBackground = ({ name }) => sameName(name, "background");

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
  const same = (a) => (b) => sameName(a.name, b.name);
  const before = classesOf(work).filter((each) => !isBackground(each));
  const gone = before.filter((each) => !typed.some(same(each)));
  const keyOf = (each) =>
    isBackground(each) ? BACKGROUND.key : ((before.find(same(each)) ?? gone.shift())?.key ?? newKey());
  return { ...work, classes: typed.map((each) => ({ ...each, key: keyOf(each) })) };
}

// As the server has it.
export function searchOf({ classes, background, byName, view, alpha, neighbors, carrying }) {
  const named = classes.map(({ name, words }) => ({ name, words }));
  return { classes: named, background, by_name: byName, view, alpha, neighbors, carrying };
}

export function withSearch(work, { classes, by_name: byName, ...settings }) {
  return { ...withClasses(work, classes), byName, ...settings };
}

export function withPhotograph(work, key, change) {
  const changed = (each) => (each.key === key ? { ...each, ...change(each) } : each);
  return { ...work, photographs: work.photographs.map(changed) };
}

// Sheets know classes by name, so they must be told of each one that `follows` to a new name.
export function withSheetsRenamed(work, before, follows) {
  const now = (name) => {
    const old = classesOf(before).find((each) => follows(each) && sameName(each.name, name));
    return classesOf(work).find(({ key }) => key === old?.key)?.name ?? name;
  };
  if (classesOf(before).every(({ name }) => now(name) === name)) return work;
  const renamed = (each) => (each.name ? { ...each, name: now(each.name) } : each);
  const sheetOf = ({ start, edits, ...rest }) => ({
    ...rest,
    start: { ...start, classes: start.classes.map(now), objects: start.objects.map(renamed) },
    edits: edits.map(renamed),
  });
  return { ...work, photographs: work.photographs.map((each) => (each.sheet ? { ...each, sheet: sheetOf(each.sheet) } : each)) };
}
