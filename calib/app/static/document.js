// The tab's document, which holds everything that the user has entered. calib/app/document.py defines
// its shape, its levels and its scopes. The inputs on the page only display the document. It is kept
// in sessionStorage, so it survives a reload.

export const one = (selector, within = document) => within.querySelector(selector);
export const all = (selector, within = document) => [...within.querySelectorAll(selector)];
export const byId = (id) => document.getElementById(id);

const LEVELS = JSON.parse(document.body.dataset.levels);
const LEVEL_OF = Object.fromEntries(LEVELS.flatMap((level) => level.fields.map((name) => [name, level])));
// These fields depend on one sheet's layout, so they are offered only to a new version of its file.
const OF_ONE_LAYOUT = /^pipe\.(by|table|decimal|fanning|robust)$/;
export const PASTED = "pasted.tsv";

// Besides the document, the session holds the server's token for this tab (`tab`); the scopes that
// the user left last, by the field of their file (`left`); the state that an undo would bring back
// (`undo`); and the text in the box for pasting (`cells`).
export const session = JSON.parse(sessionStorage.getItem("session")) ?? {
  document: { fields: {}, files: {} }, tab: "", left: {}, undo: null, cells: "",
};

// Return the part of a file's key that identifies the file's content, whatever its name.
export const contentOf = (key) => key.split("~")[0];

// Return the key of a level's open scope. This must match `Level.scope` in calib/app/document.py.
function scopeOf({ name, owners }) {
  if (!owners.length) return name;
  const [file, ...within] = (owners.find((way) => read(way[0])) ?? owners.at(-1)).map(read);
  return [name, contentOf(file), ...within].join("/");
}

export const openScopes = () => Object.fromEntries(LEVELS.map((level) => [level.name, scopeOf(level)]));
export const read = (name) => session.document.fields[scopeOf(LEVEL_OF[name])]?.[name] ?? "";
export const lines = (name) => read(name).split("\n").filter((line) => line.trim());
export const readAll = () => Object.assign({}, ...LEVELS.map((level) => session.document.fields[scopeOf(level)]));
export const titleOf = (key) => session.document.files[key]?.name ?? key.split(/[:/]/).pop();

// Put texts into fields, by name. The levels are written in order, since a field of an earlier level
// may open another scope of a later level.
export function write(texts) {
  const { fields } = session.document, before = openScopes();
  const files = { "pipe.data": read("pipe.data"), "network.model": read("network.model") };
  const sheet = read("pipe.sheet");
  for (const level of LEVELS) {
    const scope = scopeOf(level);
    fields[scope] ??= scope === before[level.name] ? {} : inherited(level, before[level.name], scope, texts);
    for (const name of level.fields) if (name in texts) fields[scope][name] = texts[name];
  }
  for (const [owner, level] of [["pipe.data", "sheet"], ["network.model", "network"]]) {
    const name = session.document.files[files[owner]]?.name;
    if (name && before[level] !== openScopes()[level] && Object.keys(fields[before[level]] ?? {}).length) {
      session.left[owner] = { name, sheet: level === "sheet" ? sheet : "", scope: before[level], table: before.table };
    }
  }
  store();
}

// Return the fields with which a scope starts when it is first opened. `last` is the level's previous
// scope, and `texts` is the change that opens the new scope.
function inherited(level, last, scope, texts) {
  const { fields, files } = session.document, typed = fields[last] ?? {};
  // Text that was typed while no file was open goes to the next file that the user uploads.
  const unowned = [level.name, ...level.owners.at(-1).map(() => "")].join("/"), waiting = fields[unowned];
  if (waiting && Object.keys(files).some((key) => contentOf(key) === scope.split("/")[1])) {
    delete fields[unowned];
    return waiting;
  }
  if (level.name !== "use") return {};
  // A fit that is chosen from the list inherits every field but the group. Any other fit inherits only
  // the flow and the head, since it brings its tested pipe and its fluid.
  const passes = (name) => name !== "use.group" && (("use.fit" in texts) || ["use.flow", "use.head"].includes(name));
  return Object.fromEntries(Object.entries(typed).filter(([name]) => passes(name)));
}

// Drop empty fields and the files that nothing refers to, save the session, and update the inputs.
export function store() {
  const { fields, files } = session.document;
  for (const [scope, texts] of Object.entries(fields)) {
    for (const name in texts) if (!texts[name]) delete texts[name];
    if (!Object.keys(texts).length) delete fields[scope];
  }
  const said = JSON.stringify(fields);
  for (const key in files) if (!said.includes(contentOf(key))) delete files[key];
  session.cells = byId("cells").value.slice(0, 1e6);
  sessionStorage.setItem("session", JSON.stringify(session));
  const values = readAll();
  for (const input of all(".controls [name]")) {
    const text = values[input.name] ?? "";
    if (input.type === "checkbox") input.checked = text === "True";
    else if (input.value !== text) input.value = text;
    if (input.selectedIndex < 0) input.selectedIndex = 0;
  }
}

export const hasFields = (key) => Object.keys(session.document.fields).some((scope) => scope.split("/")[1] === contentOf(key));

// Return the keys of the files that a field held before its open file, and that have settings.
export const earlier = (name) => Object.keys(session.document.files).filter(
  (key) => session.document.files[key].field === name && contentOf(key) !== contentOf(read(name)) && hasFields(key),
);

// Delete all the scopes of a file, and with them the file's settings.
export function forget(key) {
  for (const scope in session.document.fields) if (scope.split("/")[1] === contentOf(key)) delete session.document.fields[scope];
  store();
}

// Return the title and the settings of the file or sheet that the user left last, to offer them for
// the file in the field `owner`. Return null if there are none, or the open file has settings already.
export function reusable(owner) {
  const { fields, files } = session.document, last = session.left[owner], name = files[read(owner)]?.name;
  const scope = openScopes()[owner === "pipe.data" ? "sheet" : "network"];
  if (!last || !name || fields[scope]) return null;
  const isNewVersion = last.name === name && name !== PASTED && last.scope.split("/")[1] !== scope.split("/")[1];
  const texts = Object.entries(fields[last.scope] ?? {}).filter(([each]) => isNewVersion || !OF_ONE_LAYOUT.test(each));
  if (isNewVersion && owner === "pipe.data") texts.push(["pipe.columns", fields[last.table]?.["pipe.columns"] ?? ""]);
  const title = [last.name, last.sheet].filter(Boolean).join(", ");
  return texts.length ? { title, texts: Object.fromEntries(texts) } : null;
}

// Save the state before a step that replaces the user's work. `done` is the notice that describes it.
export function offerUndo(done) {
  const hasWork = Object.keys(session.document.fields).length;
  session.undo = hasWork ? { done, isUndone: false, document: structuredClone(session.document), tab: session.tab } : null;
}

// Exchange the present state with the saved state. The first call undoes the step, and the next redoes it.
export function swap() {
  const { undo } = session;
  for (const part of ["document", "tab"]) [session[part], undo[part]] = [undo[part], session[part]];
  undo.isUndone = !undo.isUndone;
}

byId("cells").value = session.cells;
