// The app's entry point, which handles clicks, keys, dropped files and pasted cells.

import { all, byId, hasFields, lines, offerUndo, one, read, session, store, swap, write } from "./document.js";
import { download, upload, usePasted } from "./files.js";
import { change, complain, goTo, load, markRow, openPage, post, refresh, refreshAfterPause, setColumn, showPage } from "./page.js";

// ---- Points and rows

// Pick a data row: highlight it in the charts and the grid, and show its card.
function pickRow(row) {
  write({ "pipe.row": row });
  markRow();
  refresh("row");
}

// Pick the point nearest to a click, if it is within 16 pixels. Points overlap, so the element that
// received the click is merely the point that was drawn last.
function pickNearest(chart, event) {
  const distance = (point) => {
    const box = point.getBoundingClientRect();
    return Math.hypot(box.x + box.width / 2 - event.clientX, box.y + box.height / 2 - event.clientY);
  };
  const [nearest] = all("circle", chart).map((point) => [distance(point), point]).sort((a, b) => a[0] - b[0]);
  if (nearest?.[0] < 16) pickRow(nearest[1].dataset.row);
}

// Handle a key on a chart. The arrow keys step through the points in order of x, and Enter moves to
// the button that leaves the picked row out.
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

// Open an example in the field `name`. It starts with the settings in `preset`, and keeps the user's
// settings when the user comes back to it from another file.
function openExample(name, preset) {
  change(preset[name] && hasFields(preset[name]) && preset[name] !== read(name) ? { [name]: preset[name] } : preset);
}

// ---- Events

// Handle an event on any element that matches the selector, including elements that are added later.
function on(type, selector, handle) {
  document.addEventListener(type, (event) => {
    const target = event.target.closest?.(selector);
    if (target) handle(target, event);
  });
}

on("click", "button", () => complain());
on("click", "[data-set]", (target) => {
  if (target.dataset.undo) offerUndo(target.dataset.undo);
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
on("click", "#network\\.example", (button) => openExample("network.model", JSON.parse(button.dataset.preset)));
on("click", "#undo\\.swap", () => (swap(), refresh()));
on("click", "#undo\\.close", () => ((session.undo = null), refresh()));
on("keydown", ".chart svg", stepThrough);
on("keydown", "#formula input", (_, event) => event.key === "Enter" && byId("formula.add").click());

on("input", ".controls [name]", (input) => {
  complain();
  const text = input.type === "checkbox" ? (input.checked ? "True" : "") : input.value;
  write({ [input.name]: text, ...(input.name === "use.fit" && { "use.file": "" }) });
  refreshAfterPause(input);
});
on("input", "#cells", store);
on("change", ".controls [name]", () => refresh());
on("change", "#source", (select) => openExample("pipe.data", { ...JSON.parse(select.selectedOptions[0].dataset.preset ?? "{}"), "pipe.data": select.value }));
on("change", "input[type=file]", (input) => {
  upload(input.id, [...input.files]);
  input.value = "";
});
on("change", "[data-column]", (cell) => {
  const role = one("select", cell).value;
  // A unit that is typed before the column has a role stays in its input until a role is chosen.
  if (role || one("select", cell) === document.activeElement) {
    setColumn(cell.dataset.column, role, role === "ignore" ? "" : one("input", cell).value);
  }
});
on("change", "[data-sensor] [data-part]", (input) => {
  const edits = new Map(JSON.parse(read("network.map") || "[]")), name = input.closest("[data-sensor]").dataset.sensor;
  edits.set(name, { ...edits.get(name), [input.dataset.part]: input.value });
  change({ "network.map": JSON.stringify([...edits]) });
});

// A file may be dropped anywhere. On the first page, cells may be pasted anywhere outside a field.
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
addEventListener("pagehide", (event) => event.persisted || post("/leave", "", true));
addEventListener("hashchange", showPage);

showPage();
