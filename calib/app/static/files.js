// The uploading and downloading of files, and the lists of files that the upload fields show.

import { PASTED, byId, earlier, forget, lines, offerUndo, one, read, readAll, reusable, session, titleOf, write } from "./document.js";
import { change, complain, goTo, openPage, post, refresh, showBusy, working } from "./page.js";

function button(textContent, ariaLabel, onclick, className = "") {
  return Object.assign(document.createElement("button"), { type: "button", textContent, ariaLabel, onclick, className });
}

// Update an upload field's list of open files, its earlier files, and its offer of earlier settings.
export function listFiles(zone) {
  const name = zone.dataset.upload, keys = lines(name), list = one(".chips", zone);
  const offer = one("[data-reuse]", zone), last = offer && reusable(name), others = earlier(name);
  if (offer) Object.assign(offer, { hidden: !last, textContent: `Use the settings of ${last?.title}`, onclick: () => change(last.texts) });
  if (list.dataset.keys === `${keys};${others}`) return;
  list.dataset.keys = `${keys};${others}`;
  list.replaceChildren(...keys.map((key) => {
    const item = document.createElement("li");
    item.append(titleOf(key), button("×", `Remove ${titleOf(key)}`, () => {
      change({ [name]: keys.filter((other) => other !== key).join("\n") });
      byId(name).focus();
    }));
    return item;
  }));
  one(".earlier", zone)?.replaceChildren(...others.map((key) => {
    const item = document.createElement("li"), title = titleOf(key);
    item.append("Earlier: ", button(title, `Go back to ${title}`, () => change({ [name]: key }), "flag"));
    item.append(button("×", `Forget ${title}`, () => (offerUndo(`${title} was forgotten.`), forget(key), refresh()), "flag"));
    return item;
  }));
}

// Upload files that were given to the field `name`. A project among them is opened.
export async function upload(name, files) {
  const most = Number(document.body.dataset.mostBytes), page = openPage();
  if (files.length > 1 && files.some((file) => /\.inp$/i.test(file.name))) name = "network.logs";
  // The model goes first, because the logs are stored in the model's scope.
  files.sort((a, b) => /\.inp$/i.test(b.name) - /\.inp$/i.test(a.name));
  complain();
  try {
    if (name === "pipe.data" && files.length > 2) throw new Error("Give one file, or the two files of one log.");
    for (const file of files) {
      if (file.size > most) throw new Error(`${file.name} is over the limit of ${most / 2 ** 20} MB. Thin it, or split it by period.`);
      showBusy(page, true);
      const stored = await (await post(`/upload?name=${encodeURIComponent(file.name)}`, file)).json();
      if (stored.document) openProject(file.name, stored);
      else if (name === "project") throw new Error(`${file.name} is not a project. A project's name ends in .calib.`);
      // If a pipe is given two files, the second file is the other half of its log.
      else place(name === "pipe.data" && file !== files[0] ? "pipe.second_log" : name, stored);
    }
  } catch (error) {
    complain(error);
  }
  showBusy(page, working.has(page));
}

// Put an uploaded file into a field, and open that field's page. An EPANET model or a fit file goes to
// the field for its kind, and any other file goes to the field `asked`.
function place(asked, { key, name: title, isFit }) {
  // A fit file is redirected only from a page's main drop zone. In a smaller field, it stays there.
  const isSorted = byId(asked).closest(".main");
  const name = isSorted && isFit ? "use.file" : /\.inp$/i.test(title) ? "network.model" : asked;
  if (name === "network.logs" && read("network.model").startsWith("example:")) write({ "network.model": "" });
  const others = byId(name).multiple ? lines(name).filter((each) => titleOf(each) !== title) : [];
  // A sheet that is given alone is read alone, even if it was paired with a second log before.
  const isAlone = name === "pipe.data";
  session.document.files[key] = { name: title, field: session.document.files[key]?.field === "pipe.data" ? "pipe.data" : name };
  write({ [name]: [...others, key].join("\n"), ...(isAlone && { "pipe.second_log": "" }) });
  goTo(name.split(".")[0]);
}

// Switch to an opened project. It has a separate tab on the server, so an undo also restores the results.
function openProject(title, opened) {
  offerUndo(`${title} replaced the work in this tab.`);
  Object.assign(session, { document: opened.document, tab: opened.tab, left: {} });
  goTo(read("pipe.data") ? "pipe" : read("network.model") ? "network" : "use");
}

export const usePasted = (text) => upload("pipe.data", [new File([text], PASTED)]);

// Fetch the file of a download button, for the fields as they are at this moment, and save it.
export async function download(button) {
  showBusy(openPage(), true);
  try {
    const said = JSON.stringify(button.dataset.download === "project" ? session.document : readAll());
    const address = URL.createObjectURL(await (await post(`/download/${button.dataset.download}`, said)).blob());
    Object.assign(document.createElement("a"), { href: address, download: button.dataset.name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60_000);
  } catch (error) {
    complain(error);
  }
  showBusy(openPage(), working.has(openPage()));
}
