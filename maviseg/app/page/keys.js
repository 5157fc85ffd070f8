// The keyboard, and the list of its keys.

import { $, element } from "./drawing.js";

const NUMBER_MS = 700; // within which a second digit goes on with the first

// Where the keyboard has no Latin letters or needs Shift for digits, a key goes by its place.
function nameOf({ key, code, ctrlKey, metaKey, shiftKey }) {
  const placed = /^(?:Key|Digit)(.)$/.exec(code)?.[1];
  const name = (/^[ -~]+$/.test(key) ? key : (placed ?? key)).toLowerCase();
  return ctrlKey || metaKey ? `ctrl-${shiftKey ? "shift-" : ""}${name}` : name;
}

// `rows` are [the keys as they are shown, what they do, {key: action}]. `onNumber` gets a label.
export function listen(rows, onNumber, labels, isTyping) {
  const actions = Object.assign({}, ...rows.map(([, , own]) => own));
  const row = ([keys, text]) => element("tr", {}, element("th", {}, keys), element("td", {}, text));
  $("key-list").replaceChildren(...rows.map(row));
  let [digits, timer] = ["", 0];
  const endNumber = () => {
    clearTimeout(timer);
    if (digits) onNumber(Number(digits));
    digits = "";
  };
  addEventListener("pointerdown", endNumber, true);

  addEventListener("keydown", (event) => {
    const [name, { target }] = [nameOf(event), event];
    const inText = target.matches("[type=text], textarea, select");
    if (event.altKey && !event.getModifierState("AltGraph")) return;
    if ($("keys").open && name !== "?") return;
    if (inText && name === "escape") return $("stage").focus({ preventScroll: true });
    if (name.startsWith("ctrl-") ? isTyping(target) : inText) return;
    if (name.startsWith("arrow") && target.matches("input")) return;
    if (name === "enter" && (event.repeat || target.matches("button, summary"))) return;
    if (/^\d$/.test(name)) {
      clearTimeout(timer);
      digits += name;
      if (digits !== "0" && 10 * Number(digits) < labels()) timer = setTimeout(endNumber, NUMBER_MS);
      else endNumber();
    } else if (actions[name]) {
      endNumber();
      actions[name]();
    } else {
      return;
    }
    event.preventDefault();
  });

  // After a control has been used with the pointer, the keys are the photograph's again.
  const refocus = () => $("stage").focus({ preventScroll: true });
  let pointing = false;
  addEventListener("pointerdown", () => (pointing = true), true);
  addEventListener("keydown", () => (pointing = false), true);
  addEventListener("click", ({ target }) => pointing && target.closest("button, summary, input:not([type=text])") && !$("keys").open && refocus());
  addEventListener("change", ({ target }) => pointing && target.matches("select") && refocus());
}
