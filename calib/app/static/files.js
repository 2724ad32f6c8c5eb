// Uploads, examples and downloads.

import { byId, lines, one, read, readAll, reusable, state, write, writeAll } from "./fields.js";
import { change, complain, goTo, openPage, post, showBusy, working } from "./page.js";

export function listFiles(zone) {
  const name = zone.dataset.upload, keys = lines(name), list = one(".chips", zone);
  const offer = one("[data-reuse]", zone), last = offer && reusable(name);
  if (offer) Object.assign(offer, { hidden: !last, textContent: `Use the settings of ${last?.title}`, onclick: () => change(last.texts) });
  if (list.dataset.keys === keys.join()) return;
  list.dataset.keys = keys.join();
  list.replaceChildren(...keys.map((key) => {
    const item = document.createElement("li"), remove = document.createElement("button");
    const title = state.names[key] ?? key.split(/[:/]/).pop();
    Object.assign(remove, { type: "button", textContent: "×", ariaLabel: `Remove ${title}` });
    remove.onclick = () => {
      change({ [name]: keys.filter((other) => other !== key).join("\n") });
      byId(name).focus();
    };
    item.append(title, remove);
    return item;
  }));
}

export async function upload(name, files) {
  const most = Number(document.body.dataset.mostBytes), page = openPage();
  if (files.length > 1 && files.some((file) => /\.inp$/i.test(file.name))) name = "network.logs";
  files.sort((a, b) => /\.inp$/i.test(b.name) - /\.inp$/i.test(a.name)); // the logs belong to the model
  complain();
  try {
    if (name === "pipe.data" && files.length > 2) throw new Error("Give one file, or the two files of one log.");
    for (const file of files) {
      if (file.size > most) throw new Error(`${file.name} is over the limit of ${most / 2 ** 20} MB. Thin it, or split it by period.`);
      showBusy(page, true);
      const stored = await (await post(`/upload?name=${encodeURIComponent(file.name)}`, file)).json();
      if (stored.fields) openProject(stored);
      else if (name === "project") throw new Error(`${file.name} is not a project. A project's name ends in .calib.`);
      // Of two files of a pipe, the second is the other half of its log.
      else place(name === "pipe.data" && file !== files[0] ? "pipe.second_log" : name, stored);
    }
  } catch (error) {
    complain(error);
  }
  showBusy(page, working.has(page));
}

function place(asked, { key, name: title, isFit }) {
  const isSorted = byId(asked).closest(".main"); // a file that was aimed at a small field stays there
  const name = isSorted && isFit ? "use.file" : /\.inp$/i.test(title) ? "network.model" : asked;
  state.names[key] = title;
  if (name === "network.logs" && read("network.model").startsWith("example:")) write({ "network.model": "" });
  const others = byId(name).multiple ? lines(name).filter((each) => state.names[each] !== title) : [];
  write({ [name]: [...others, key].join("\n") });
  goTo(name.split(".")[0]);
}

function openProject({ fields, names }) {
  Object.assign(state.names, names);
  writeAll(fields);
  goTo(fields["pipe.data"] ? "pipe" : fields["network.model"] ? "network" : "use");
}

export const usePasted = (text) => upload("pipe.data", [new File([text], "pasted.tsv")]);

export async function download(button) {
  showBusy(openPage(), true);
  try {
    const address = URL.createObjectURL(await (await post(`/download/${button.dataset.download}`, JSON.stringify(readAll()))).blob());
    Object.assign(document.createElement("a"), { href: address, download: button.dataset.name }).click();
    setTimeout(() => URL.revokeObjectURL(address), 60_000);
  } catch (error) {
    complain(error);
  }
  showBusy(openPage(), working.has(openPage()));
}
