// The fields hold all that the user has said. After a change their text goes to the server, which
// answers with the HTML of each part of the page that has a data-view.

const one = (selector, within = document) => within.querySelector(selector);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const field = (name) => one(`[name="${name}"]`);
const lines = (name) => field(name).value.split("\n").filter((line) => line.trim());
const openPage = () => one("main:not([hidden])");

// These describe one file, so they are put aside while another is open.
const OF_ONE_FILE = "columns where by skip_rows sheet table encoding decimal fanning row second_log"
  .split(" ").map((keyword) => `pipe.${keyword}`).filter(field);
const TYPING_PAUSE = 400, POLL_PAUSE = 300; // ms

// ---- The server

const tab = fetch("/open", { method: "POST" }).then((response) => response.text());

async function post(path, body, keepalive = false) {
  const response = await fetch(path, { method: "POST", body, keepalive, headers: { "X-Tab": await tab } })
    .catch(() => { throw new Error("The app has stopped. Start it again with: calib app"); });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

function complain(error) {
  byId("alert").textContent = error?.message ?? "";
  byId("alert").hidden = !error;
}

// ---- Fields

function read(name) {
  const input = field(name);
  return input.type === "checkbox" ? (input.checked ? "True" : "") : input.value;
}

const readAll = (names) => Object.fromEntries(names.map((name) => [name, read(name)]));

function write(texts) {
  for (const [name, text] of Object.entries(texts)) {
    const input = field(name);
    if (input.type === "checkbox") input.checked = text === "True";
    else input.value = text;
  }
}

function change(texts) {
  write(texts);
  refresh();
}

// What follows from the fields alone.
function tidy() {
  for (const panel of all(".panel")) {
    const count = all("[name]", panel).filter((input) => read(input.name)).length;
    one(".count", panel).textContent = count ? `${count} set` : "";
  }
  for (const button of all("[data-toggle]")) button.ariaPressed = lines(button.dataset.toggle).includes(button.value);
  for (const area of all("textarea[name]")) area.rows = area.value.split("\n").length;
  for (const name of ["head", "flow", "diameter"]) {
    one(`[data-field="use.${name}"]`).hidden = read("use.unknown") === name;
  }
  one('[data-field="use.sizes"]').hidden = read("use.unknown") !== "diameter";
  byId("formula").hidden = !read("pipe.data") || read("pipe.data").startsWith("dataset:");
  all("[data-upload]").forEach(listFiles);
}

function setColumn(key, role, unit) {
  const others = lines("pipe.columns").filter((line) => line.slice(0, line.lastIndexOf("=")) !== key);
  const own = role ? [`${key}=${role}${unit.trim() && ":"}${unit.trim()}`] : [];
  change({ "pipe.columns": [...others, ...own].join("\n") });
}

// ---- Views

const wanted = new Set(), working = new Set(), latestHtml = new WeakMap();
let typing;

function refresh(...names) {
  clearTimeout(typing);
  tidy();
  const page = openPage();
  for (const name of names.length ? names : all("[data-view]", page).map((view) => view.dataset.view)) {
    wanted.add(name);
  }
  work(page);
}

// A page asks for one view at a time, so that a burst of changes costs one more fit, not many.
async function work(page) {
  if (working.has(page)) return;
  working.add(page);
  for (let view; (view = all("[data-view]", page).find((each) => wanted.has(each.dataset.view))); ) {
    wanted.delete(view.dataset.view);
    showBusy(page, !one("[data-poll]", view));
    await load(view);
  }
  working.delete(page);
  showBusy(page, false);
}

function showBusy(page, busy) {
  page.setAttribute("aria-busy", busy);
  byId("busy").hidden = !one('main[aria-busy="true"]');
}

async function load(view, action = "") {
  const name = view.dataset.view;
  try {
    const values = { ...readAll(all("[name*='.']").map((input) => input.name)), action };
    const html = await (await post(`/view/${name}`, JSON.stringify(values))).text();
    if (html !== latestHtml.get(view)) replace(view, html);
    if (one("[data-poll]", view)) setTimeout(() => (wanted.add(name), work(view.closest("main"))), POLL_PAUSE);
  } catch (error) {
    complain(error);
  }
}

// New HTML, with the focus, the text being typed and the scrolling kept as they were.
function replace(view, html) {
  const focused = view.contains(document.activeElement) ? document.activeElement : null;
  const draft = focused?.matches("input") && focused.value !== focused.defaultValue ? focused.value : null;
  const scrolled = all(".grid[id]", view).map((grid) => [grid.id, grid.scrollLeft, grid.scrollTop]);
  const wasRunning = one("[data-poll]", view);
  latestHtml.set(view, html);
  const inner = one("[data-view]", view);
  view.innerHTML = html;
  if (inner) one("[data-view]", view)?.replaceWith(inner);
  for (const [id, left, top] of scrolled) byId(id)?.scrollTo(left, top);
  const again = focused && (byId(focused.id) ?? view.closest(".results"));
  again?.focus({ preventScroll: true });
  if (draft !== null && again.matches("input")) again.value = draft;
  if (one('[data-view="row"]', view)) wanted.add("row");
  one(".at-fault", view)?.scrollIntoView({ block: "nearest", inline: "nearest" });
  if (view.dataset.view === "row" && document.activeElement.closest(".chart, .grid[tabindex]:focus")) view.scrollIntoView({ block: "nearest" });
  if (wasRunning) one(".headline, .problem", view)?.scrollIntoView();
  if (one("[data-say]", view)) byId("spoken").textContent = one("[data-say]", view).textContent;
  markRow();
}

function showPage() {
  const pages = all("main"), name = location.hash.slice(1);
  const page = pages.find((each) => each.dataset.page === name) ?? pages[0];
  for (const each of pages) each.hidden = each !== page;
  for (const link of all("nav a")) link.ariaCurrent = link.hash === `#${page.dataset.page}` ? "page" : null;
  if (page.dataset.page === "use") offerRig();
  refresh();
}

// The measured pipe is the usual one to ask about. What the user typed there is left alone.
const offered = {};
function offerRig() {
  for (const keyword of ["diameter", "length", "temperature", "density", "viscosity"]) {
    const name = `use.${keyword}`;
    if (read(name) === (offered[name] ?? "")) write({ [name]: (offered[name] = read(`pipe.${keyword}`)) });
  }
}

function goTo(page) {
  if (openPage().dataset.page === page) refresh();
  else location.hash = page;
}

// ---- Points and rows

function markRow() {
  for (const mark of all("[data-row]")) mark.classList.toggle("picked", mark.dataset.row === read("pipe.row"));
}

function pickRow(row) {
  write({ "pipe.row": row });
  markRow();
  refresh("row");
}

// Points overlap, so a click picks the nearest, not the one that was drawn last.
function pickNearest(chart, event) {
  const distance = (point) => {
    const box = point.getBoundingClientRect();
    return Math.hypot(box.x + box.width / 2 - event.clientX, box.y + box.height / 2 - event.clientY);
  };
  const [nearest] = all("circle", chart).map((point) => [distance(point), point]).sort((a, b) => a[0] - b[0]);
  if (nearest?.[0] < 16) pickRow(nearest[1].dataset.row);
}

function stepThrough(chart, event) {
  const step = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 }[event.key];
  if (event.key === "Enter") byId("row.toggle")?.focus();
  else if (!step) return;
  event.preventDefault();
  if (!step) return;
  const points = all("circle", chart).sort((a, b) => a.cx.baseVal.value - b.cx.baseVal.value);
  const rows = [...new Set(points.map((point) => point.dataset.row))];
  const place = rows.indexOf(read("pipe.row"));
  if (rows.length) pickRow(rows.at(place < 0 && step < 0 ? -1 : (place + step) % rows.length));
}

// ---- Files

const fileNames = new Map(), putAside = new Map();
let presets = {}; // by page: each field that an example filled in, with its text before and after

// An example's settings must not outlive it, or they would be applied to the user's own file.
function applyPreset(page, preset = {}) {
  for (const [name, [before, after]] of Object.entries(presets[page] ?? {})) {
    if (read(name) === after) write({ [name]: before });
  }
  presets[page] = Object.fromEntries(Object.keys(preset).map((name) => [name, [read(name), preset[name]]]));
  write(preset);
}

function setSource(key, preset) {
  const title = (each) => fileNames.get(each) ?? each, previous = read("pipe.data");
  applyPreset("pipe");
  if (previous) {
    putAside.set(title(previous), readAll(OF_ONE_FILE));
    write(putAside.get(title(key)) ?? Object.fromEntries(OF_ONE_FILE.map((name) => [name, ""])));
  }
  applyPreset("pipe", preset);
  if (!preset) byId("source").value = "";
  change({ "pipe.data": key });
}

function listFiles(zone) {
  const name = zone.dataset.upload, keys = lines(name), list = one(".chips", zone);
  if (list.dataset.keys === keys.join()) return;
  list.dataset.keys = keys.join();
  list.replaceChildren(...keys.map((key) => {
    const item = document.createElement("li"), remove = document.createElement("button");
    const title = fileNames.get(key) ?? key.split(/[:/]/).pop();
    Object.assign(remove, { type: "button", textContent: "×", ariaLabel: `Remove ${title}` });
    remove.onclick = () => {
      if (name === "pipe.data") setSource("");
      else change({ [name]: keys.filter((other) => other !== key).join("\n") });
      byId(name).focus();
    };
    item.append(title, remove);
    return item;
  }));
}

async function upload(name, files) {
  const most = Number(document.body.dataset.mostBytes), page = openPage();
  if (files.length > 1 && files.some((file) => /\.inp$/i.test(file.name))) name = "network.logs";
  complain();
  try {
    if (name === "pipe.data" && files.length > 2) throw new Error("Give one file, or the two files of one log.");
    for (const file of files) {
      if (file.size > most) throw new Error(`${file.name} is over the limit of ${most / 2 ** 20} MB. Thin it, or split it by period.`);
      showBusy(page, true);
      const stored = await (await post(`/upload?name=${encodeURIComponent(file.name)}`, file)).json();
      fileNames.set(stored.key, stored.name);
      // Of two files of a pipe, the second is the other half of its log.
      const asked = name === "pipe.data" && file !== files[0] ? "pipe.second_log" : name;
      place(stored.isFit ? "use.file" : /\.inp$/i.test(stored.name) ? "network.model" : asked, stored.key);
    }
  } catch (error) {
    complain(error);
  }
  showBusy(page, working.has(page));
}

function place(name, key) {
  const page = name.split(".")[0];
  if (name === "pipe.data") return setSource(key);
  if (name === "network.model" || name === "network.logs") applyPreset("network");
  const others = byId(name).multiple ? lines(name).filter((each) => fileNames.get(each) !== fileNames.get(key)) : [];
  write({ [name]: [...others, key].join("\n") });
  goTo(page);
}

const usePasted = (text) => upload("pipe.data", [new File([text], "pasted.tsv")]);

async function download(button) {
  showBusy(openPage(), true);
  try {
    const address = URL.createObjectURL(await (await post(`/download/${button.dataset.download}`)).blob());
    Object.assign(document.createElement("a"), { href: address, download: button.dataset.name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60_000);
  } catch (error) {
    complain(error);
  }
  showBusy(openPage(), working.has(openPage()));
}

// ---- Events

function on(type, selector, handle) {
  document.addEventListener(type, (event) => {
    const target = event.target.closest?.(selector);
    if (target) handle(target, event);
  });
}

on("click", "button", () => complain());
on("click", "[data-set]", (target) => {
  write(JSON.parse(target.dataset.set));
  goTo(target.dataset.then ?? openPage().dataset.page);
});
on("click", "[data-toggle]", ({ dataset, value }) => {
  const listed = new Set(lines(dataset.toggle));
  if (!listed.delete(value)) listed.add(value);
  change({ [dataset.toggle]: [...listed].join("\n") });
});
on("click", "[data-focus]", (button) => {
  const input = byId(button.dataset.focus), page = input.closest("main");
  if (page.hidden) history.pushState(null, "", `#${page.dataset.page}`), showPage();
  input.closest("details").open = true;
  input.focus();
});
on("click", "[data-action]", (button) => load(one(`[data-view="${button.dataset.on}"]`), button.dataset.action));
on("click", "[data-download]", download);
on("click", "[data-copy]", async (button) => {
  await navigator.clipboard.writeText(byId(button.dataset.copy).textContent);
  button.textContent = "Copied";
});
on("click", ".chart svg", pickNearest);
on("click", "tr[data-row] td:not([data-set])", (cell) => pickRow(cell.parentElement.dataset.row));
on("click", "#skip", () => one(".results", openPage()).focus());
on("click", "#use-cells", () => usePasted(byId("cells").value));
on("click", "#formula\\.add", () => {
  const [text, role, unit] = ["text", "role", "unit"].map((part) => byId(`formula.${part}`).value.trim());
  if (text) setColumn(text, role, unit);
});
on("click", "#network\\.example", (button) => (applyPreset("network", JSON.parse(button.dataset.preset)), refresh()));
on("keydown", ".chart svg", stepThrough);
on("keydown", "#formula input", (_, event) => event.key === "Enter" && byId("formula.add").click());

on("input", ".controls [name]", () => {
  clearTimeout(typing);
  typing = setTimeout(refresh, TYPING_PAUSE);
  tidy();
});
on("change", ".controls [name]", () => refresh());
on("change", "#source", (select) => setSource(select.value, JSON.parse(select.selectedOptions[0].dataset.preset ?? "{}")));
on("change", "input[type=file]", (input) => {
  upload(input.id, [...input.files]);
  input.value = "";
});
on("change", "[data-column]", (cell) => {
  const role = one("select", cell).value;
  // A unit that is typed before its role waits in its field.
  if (role || one("select", cell) === document.activeElement) {
    setColumn(cell.dataset.column, role, role === "ignore" ? "" : one("input", cell).value);
  }
});
on("change", "[data-sensor] [data-part]", (input) => {
  const edits = new Map(JSON.parse(read("network.map") || "[]")), name = input.closest("[data-sensor]").dataset.sensor;
  edits.set(name, { ...edits.get(name), [input.dataset.part]: input.value });
  change({ "network.map": JSON.stringify([...edits]) });
});

// A file may be dropped anywhere, and cells pasted anywhere outside a field.
addEventListener("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
addEventListener("drop", (event) => {
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  const zone = event.target.closest?.("[data-upload]") ?? all(".upload.main", openPage()).at(-1);
  upload(zone?.dataset.upload ?? "pipe.data", [...event.dataTransfer.files]);
});
addEventListener("paste", (event) => {
  const text = event.clipboardData.getData("text");
  if (openPage().dataset.page === "pipe" && !event.target.closest?.("input, textarea") && text.includes("\n")) usePasted(text);
});
addEventListener("pagehide", (event) => event.persisted || post("/close", "", true));
addEventListener("hashchange", showPage);

// A browser refills fields on reload, but the files that they name are gone.
for (const input of all("input[type=hidden]")) input.value = "";
showPage();
