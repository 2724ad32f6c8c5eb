// Uploads, examples and downloads.

import { byId, change, complain, goTo, lines, one, openPage, post, read, readAll, showBusy, working, write } from "./page.js";

// These describe one file, so they are put aside while another is open.
const OF_ONE_FILE = "columns where by skip_rows sheet table encoding decimal fanning row second_log"
  .split(" ").map((keyword) => `pipe.${keyword}`);
const fileNames = new Map(), putAside = new Map();
let presets = {}; // by page: each field that an example filled in, with its text before and after

// An example's settings must not outlive it, or they would be applied to the user's own file.
export function applyPreset(page, preset = {}) {
  for (const [name, [before, after]] of Object.entries(presets[page] ?? {})) {
    if (read(name) === after) write({ [name]: before });
  }
  presets[page] = Object.fromEntries(Object.keys(preset).map((name) => [name, [read(name), preset[name]]]));
  write(preset);
}

export function setSource(key, preset) {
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

export function listFiles(zone) {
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

export async function upload(name, files) {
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
      place(stored.isFit && asked !== "network.fit" ? "use.file" : /\.inp$/i.test(stored.name) ? "network.model" : asked, stored.key);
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

export const usePasted = (text) => upload("pipe.data", [new File([text], "pasted.tsv")]);

export async function download(button) {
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
