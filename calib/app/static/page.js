// The updating of the page. After a change, the fields' text goes to the server, which answers with
// the HTML of each view. A view is a part of the page that has the attribute data-view.

import { all, byId, lines, one, openScopes, read, readAll, session, store, write } from "./document.js";
import { listFiles } from "./files.js";

export const openPage = () => one("main:not([hidden])");

const LONGEST_PRESS = 2000; // A pressed button delays the update of a view by at most this time (ms).
// These are the pauses (ms) before a refresh, and between requests for a run's progress. The pause is
// longer after a number, because the user has yet to type its unit.
const AFTER_NUMBER = 500, AFTER_UNIT = 120, POLL_PAUSE = 300;

// ---- The server

const opened = fetch("/open", { method: "POST", headers: { "X-Tab": session.tab } })
  .then(async (response) => ((session.tab = await response.text()), store()));

// Send a request with this tab's token. A failure throws an error whose message is for the user.
export async function post(path, body, keepalive = false) {
  await opened;
  const response = await fetch(path, { method: "POST", body, keepalive, headers: { "X-Tab": session.tab } })
    .catch(() => { throw new Error("The app has stopped. Start it again with: calib app"); });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Show an error at the top of the page. Without an error, hide the previous message.
export function complain(error) {
  byId("alert").textContent = error?.message ?? "";
  byId("alert").hidden = !error;
}

// ---- Fields

export function change(texts) {
  complain();
  write(texts);
  refresh();
}

// Update the parts of the page that depend only on the fields, and so need no request.
function tidy() {
  store();
  const { undo } = session, unknown = read("use.unknown") || "head";
  byId("undo").hidden = !undo;
  byId("undo.done").textContent = undo?.isUndone ? "That was undone." : undo?.done;
  byId("undo.swap").textContent = undo?.isUndone ? "Redo" : "Undo";
  for (const panel of all(".panel")) {
    const count = all("[name]", panel).filter((input) => read(input.name)).length;
    one(".count", panel).textContent = count ? `${count} set` : "";
  }
  for (const button of all("[data-toggle]")) button.ariaPressed = lines(button.dataset.toggle).includes(button.value);
  for (const area of all("textarea[name]")) area.rows = area.value.split("\n").length;
  for (const name of ["head", "flow", "diameter"]) {
    one(`[data-field="use.${name}"]`).hidden = unknown === name;
  }
  one('[data-field="use.sizes"]').hidden = unknown !== "diameter";
  byId("formula").hidden = !read("pipe.data") || read("pipe.data").startsWith("dataset:");
  one('[data-field="use.section"]').hidden = unknown === "diameter";
  byId("source").value = read("pipe.data");
  if (byId("source").selectedIndex < 0) byId("source").selectedIndex = 0;
  all("[data-upload]").forEach(listFiles);
}

// Record the role and the unit of a column or a column formula. An empty role removes the correction.
export function setColumn(key, role, unit) {
  const others = lines("pipe.columns").filter((line) => line.slice(0, line.lastIndexOf("=")) !== key);
  const chosen = role ? [`${key}=${role}${unit.trim() && ":"}${unit.trim()}`] : [];
  change({ "pipe.columns": [...others, ...chosen].join("\n") });
}

// ---- Views

export const wanted = new Set(), working = new Set(), latestHtml = new WeakMap();
let typing;

export function refreshAfterPause(input) {
  clearTimeout(typing);
  typing = setTimeout(refresh, /[\d.,\s]$/.test(input.value) ? AFTER_NUMBER : AFTER_UNIT);
  tidy();
}

// Request the named views again, or by default all the views of the open page.
export function refresh(...names) {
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

export function showBusy(page, busy) {
  page.setAttribute("aria-busy", busy);
  byId("busy").hidden = !one('main[aria-busy="true"]');
}

// Fetch and show one view. `action` may start or cancel its run, and a run in progress is polled.
export async function load(view, action = "") {
  const name = view.dataset.view;
  try {
    const values = { ...readAll(), action }, scopes = JSON.stringify(openScopes());
    const html = await (await post(`/view/${name}`, JSON.stringify(values))).text();
    await pointerUp;
    if (html !== latestHtml.get(view)) replace(view, html, scopes);
    if (one("[data-poll]", view)) setTimeout(() => (wanted.add(name), work(view.closest("main"))), POLL_PAUSE);
  } catch (error) {
    complain(error);
  }
}

// A button that is replaced between the press and the release gets no click, so `load` waits for the
// release before it replaces any HTML.
let pointerUp;
addEventListener("pointerdown", ({ target }) => {
  if (!target.closest?.("button")) return;
  pointerUp = new Promise((done) => {
    for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => setTimeout(done), { once: true });
    setTimeout(done, LONGEST_PRESS);
  });
});

// Replace a view's HTML. Keep the focus, the scrolling, the unfolded sections, and any typed text that
// is not yet in the document.
function replace(view, html, scopes) {
  const focused = view.contains(document.activeElement) ? document.activeElement : null;
  const typed = all("input[id]", view).filter((input) => input.value !== input.defaultValue && view.dataset.scopes === scopes);
  view.dataset.scopes = scopes;
  const scrolled = all(".grid[id]", view).map((grid) => [grid.id, grid.scrollLeft, grid.scrollTop]);
  const unfolded = all("details[open] > summary", view).map((summary) => summary.textContent);
  const wasRunning = one("[data-poll]", view);
  latestHtml.set(view, html);
  const inner = one("[data-view]", view);
  view.innerHTML = html;
  if (inner) one("[data-view]", view)?.replaceWith(inner);
  for (const summary of all("summary", view)) summary.parentElement.open ||= unfolded.includes(summary.textContent);
  for (const [id, left, top] of scrolled) byId(id)?.scrollTo(left, top);
  const again = focused && (byId(focused.id) ?? view.closest(".results"));
  again?.focus({ preventScroll: true });
  for (const old of typed) {
    const input = byId(old.id);
    if (input && (old === focused || [old.defaultValue, ""].includes(input.defaultValue))) input.value = old.value;
  }
  if (one('[data-view="row"]', view)) wanted.add("row");
  one(".at-fault", view)?.scrollIntoView({ block: "nearest", inline: "nearest" });
  if (view.dataset.view === "row" && document.activeElement.closest(".chart, .grid[tabindex]:focus")) view.scrollIntoView({ block: "nearest" });
  if (wasRunning) one(".opening, .headline, .problem", view)?.scrollIntoView();
  if (one("[data-say]", view)) byId("spoken").textContent = one("[data-say]", view).textContent;
  markRow();
}

// Show the page that the address names after its #, or else the first page.
export function showPage() {
  const pages = all("main"), name = location.hash.slice(1);
  const page = pages.find((each) => each.dataset.page === name) ?? pages[0];
  for (const each of pages) each.hidden = each !== page;
  for (const link of all("nav a")) link.ariaCurrent = link.hash === `#${page.dataset.page}` ? "page" : null;
  refresh();
}

export function goTo(page) {
  if (openPage().dataset.page === page) refresh();
  else location.hash = page;
}

export function markRow() {
  for (const mark of all("[data-row]")) mark.classList.toggle("picked", mark.dataset.row === read("pipe.row"));
}
