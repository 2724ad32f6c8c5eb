// The fields hold all that the user has said. Each belongs to a file, and all outlast a reload.

export const one = (selector, within = document) => within.querySelector(selector);
export const all = (selector, within = document) => [...within.querySelectorAll(selector)];
export const byId = (id) => document.getElementById(id);
const field = (name) => one(`[name="${name}"]`);
export const lines = (name) => field(name).value.split("\n").filter((line) => line.trim());
const namesOn = (...pages) => pages.flatMap((page) => all(`[name^="${page}."]`)).map((input) => input.name);
const EVERY_NAME = namesOn("pipe", "compare", "use", "network");

// The fields of some pages belong to the first of their owners that is filled in.
const OWNED = [
  { pages: ["pipe", "compare"], owners: ["pipe.data"] },
  { pages: ["use"], owners: ["use.file", "use.fit", "pipe.data"] },
  { pages: ["network"], owners: ["network.model"] },
];
const OWNERS = OWNED.flatMap((each) => each.owners);
const ownedBy = ({ pages }) => namesOn(...pages).filter((name) => !OWNERS.includes(name) && name !== "use.unknown");
// These describe one sheet, so they pass only to a new version of it.
const OF_ONE_SHEET = /^pipe\.(columns|where|by|skip_rows|sheet|table|encoding|decimal|fanning|row|second_log|robust)$/;

// `open` and `before` have each page's owner, now and last; `aside` its fields under other owners.
export const state = JSON.parse(sessionStorage.getItem("state")) ?? { fields: {}, names: {}, open: {}, before: {}, aside: {}, cells: "" };

export function store() {
  Object.assign(state, { fields: readAll(), cells: byId("cells").value.slice(0, 1e6) });
  sessionStorage.setItem("state", JSON.stringify(state));
}

export function read(name) {
  const input = field(name);
  return input.type === "checkbox" ? (input.checked ? "True" : "") : input.value;
}

export const readAll = (names = EVERY_NAME) => Object.fromEntries(names.map((name) => [name, read(name)]));

function put(names, texts) {
  for (const name of names) {
    const input = field(name), text = texts[name] ?? "";
    if (input.type === "checkbox") input.checked = text === "True";
    else input.value = text;
    if (input.selectedIndex < 0) input.selectedIndex = 0;
  }
}

// After an owner has changed: put its predecessor's fields aside, and bring back its own.
export function followOwners() {
  for (const group of OWNED) {
    // The shipped fits have no pipe of their own, so they share the one that is typed.
    const keys = group.owners.map((name) => (name === "use.fit" ? read(name) && "shipped" : read(name)));
    const [page] = group.pages, owner = keys.find(Boolean) ?? "", last = state.open[page] ?? "";
    if (owner === last) continue;
    const aside = (state.aside[page] ??= {});
    aside[last] = readAll(ownedBy(group));
    // What was typed while no file was open goes to the user's next one.
    if (!aside[owner] && owner in state.names) [aside[owner], aside[""]] = [aside[""], {}];
    put(ownedBy(group), aside[owner] ?? {});
    state.open[page] = owner;
    if (last in state.names) state.before[page] = last;
  }
}

export function write(texts) {
  const names = Object.keys(texts);
  put(names.filter((name) => OWNERS.includes(name)), texts);
  followOwners();
  put(names, texts);
}

export const writeAll = (texts) => write({ ...Object.fromEntries(EVERY_NAME.map((name) => [name, ""])), ...texts });

// The settings of the user's last file, as long as nothing has been said of the open one.
export function reusable(name) {
  const group = OWNED.find((each) => each.owners[0] === name), page = group?.pages[0], last = state.before[page];
  if (!last || last === read(name) || !(read(name) in state.names) || ownedBy(group).some(read)) return null;
  const isNewVersion = state.names[last] === state.names[read(name)];
  const texts = Object.entries(state.aside[page][last]).filter(([each, text]) => text && (isNewVersion || !OF_ONE_SHEET.test(each)));
  return texts.length ? { title: state.names[last], texts: Object.fromEntries(texts) } : null;
}

put(EVERY_NAME, state.fields);
byId("cells").value = state.cells;
