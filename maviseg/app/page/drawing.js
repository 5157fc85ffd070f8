// Showing a tab's work in the controls. Users' text only ever becomes text nodes.

import { BACKGROUND, labelsOf, sameName } from "./work.js";

const STAGES = {
  prepare: "model",
  build_graph: "graph",
  scores: "scores",
  fuse_scores: "normalising",
  diffuse: "diffusion",
  clicks: "clicks",
  objects: "objects",
  upsample: "pixels",
};

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function spot(colour, style = {}) {
  const made = element("i");
  Object.assign(made.style, { background: colour ?? "white", ...style });
  return made;
}

// Only when it has changed, so that focus, typing and an open list are left alone.
export function ifChanged(part, content, draw) {
  const text = JSON.stringify(content);
  if (part.drawn !== text) draw(part);
  part.drawn = text;
}

export function drawClasses(work, chosen, colours) {
  const labels = labelsOf(work);
  ifChanged($("chosen"), labels, (part) => {
    const choice = ({ key, name }, label) => {
      const input = element("input", { type: "radio", name: "chosen", value: key, ariaLabel: name });
      return element("label", {}, input, spot(), name, element("small", { title: "Its label" }, label));
    };
    part.replaceChildren(...labels.map(choice));
  });
  for (const [label, choice] of [...$("chosen").children].entries()) {
    const [input, wanted] = [choice.querySelector("input"), labels[label].key === chosen];
    if (wanted && !input.checked) $("chosen").scrollLeft = choice.offsetLeft - $("chosen").offsetLeft - $("chosen").clientWidth / 2;
    input.checked = wanted;
    choice.querySelector("i").style.background = colours[label] ?? "";
  }
  ifChanged($("classes"), work.classes, (part) => (part.value = textOf(work)));
}

export const textOf = (work) => work.classes.map(({ words }) => words.join("|")).join(", ");

export function drawSelected(work, thing) {
  $("selection").classList.toggle("none", !thing);
  const names = labelsOf(work).filter(({ key }) => key !== BACKGROUND.key).map(({ name }) => name);
  if (thing && !names.some((name) => sameName(name, thing.name))) names.push(thing.name);
  ifChanged($("its-class"), names, (part) => part.replaceChildren(...names.map((name) => new Option(name, name))));
  $("its-class").selectedIndex = names.findIndex((name) => thing && sameName(name, thing.name));
}

export function drawPhotographs({ photographs }, current) {
  const names = photographs.map(
    ({ name, sheet }, n) => `${n + 1} of ${photographs.length}: ${name.split(/[\\/]/).pop()}${sheet?.done ? " ✓" : ""}`,
  );
  ifChanged($("photographs"), names, (part) => part.replaceChildren(...names.map((name) => new Option(name))));
  const place = photographs.findIndex(({ key }) => key === current);
  $("photographs").selectedIndex = place;
  $("previous").disabled = place === 0;
  $("next").disabled = place === photographs.length - 1;
  $("close").disabled = photographs.length === 1;
}

export function drawSettings(work, setup) {
  const clicks = setup.takesClicks || setup.objects;
  for (const [name, holds] of Object.entries({ clicks, objects: setup.objects, folder: setup.folder, tab: !setup.folder })) {
    document.body.classList.toggle(`has-${name}`, holds);
  }
  $("by-name-label").hidden = !(setup.takesWords && clicks);
  $("carrying").value = work.carrying;
  $("by-name").checked = work.byName;
  $("background").checked = work.background;
  $("view").querySelector(`[value=${work.view}]`).checked = true;
  for (const name of ["alpha", "neighbors"]) {
    $(name).value = $(name).nextSibling.textContent = work[name];
  }
}

export function drawTimes(seconds) {
  const timed = Object.entries(STAGES).filter(([stage]) => stage in seconds);
  $("times").textContent = timed.map(([stage, title]) => `${title}\u00a0${(1e3 * seconds[stage]).toFixed(1)}\u00a0ms`).join(" · ");
}

export function download(content, name) {
  const link = element("a", { href: URL.createObjectURL(content), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
