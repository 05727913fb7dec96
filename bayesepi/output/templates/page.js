// The report's controls: the view, which the address holds, and sorting and filtering the table.
const [choice, logScale, recent, holder, filter] = ["choice-of-region", "log-scale", "recent", "region-charts", "filter"]
  .map((id) => document.getElementById(id));
let plots = [];

// Such as #region=Hubei&scale=log&dates=recent&at=table. A bare #table is a plain anchor.
function addressOf(region, at) {
  const view = new URLSearchParams({ region: page.regions[region].name });
  if (logScale.checked) view.set("scale", "log");
  if (recent.checked) view.set("dates", "recent");
  if (at && at !== "charts") view.set("at", at);
  return `#${view}`;
}

function fitWidths() {
  for (const plot of plots) plot.setSize({ width: plot.root.parentNode.clientWidth, height: HEIGHT });
}

// The controls and the charts are both set from the address, so that they cannot disagree.
function show() {
  const view = new URLSearchParams(location.hash.slice(1));
  const found = page.regions.findIndex(({ name }) => name === view.get("region"));
  choice.value = Math.max(found, 0);
  logScale.checked = view.get("scale") === "log";
  recent.checked = view.get("dates") === "recent";
  const region = page.regions[choice.value];
  const missing = view.has("region") && found < 0 ? [`This report has no region “${view.get("region")}”.`] : [];
  const notes = document.getElementById("region-notes");
  notes.replaceChildren();
  for (const note of [...missing, ...region.notes]) element("p", notes, note);
  plots.forEach((plot) => plot.destroy());
  holder.replaceChildren();
  const options = { log: logScale.checked, since: recent.checked ? page.recent : -Infinity };
  plots = region.charts.map((chart) => draw(chart, region, holder, options)).filter(Boolean);
  fitWidths();
  const kinds = new Set(region.charts.flatMap((chart) => chart.layers.map((layer) => layer.kind)));
  for (const key of document.querySelectorAll(".legend [data-kind]")) key.hidden = !kinds.has(key.dataset.kind);
  for (const link of document.querySelectorAll("[data-region]")) link.href = addressOf(link.dataset.region);
  document.getElementById("permalink").href = addressOf(choice.value);
}

function scrollToView() {
  const view = new URLSearchParams(location.hash.slice(1));
  if (view.has("region") || view.has("scale")) document.getElementById(view.get("at") ?? "charts")?.scrollIntoView();
}

function go(address) {
  if (address !== location.hash) history.pushState(null, "", address);
  show();
}

const body = document.querySelector("#quantities tbody"), headers = [...document.querySelectorAll("#quantities thead th")];
headers.forEach((header, column) => {
  const button = Object.assign(document.createElement("button"), { textContent: header.textContent });
  header.replaceChildren(button);
  button.addEventListener("click", () => {
    const rising = header.ariaSort ? header.ariaSort === "descending" : column === 0;
    headers.forEach((other) => other.ariaSort = null);
    header.ariaSort = rising ? "ascending" : "descending";
    const key = (row) => row.cells[column].dataset.key;
    const order = (a, b) => column ? key(a) - key(b) : key(a).localeCompare(key(b), "en", { numeric: true });
    body.append(...[...body.rows].sort((a, b) => rising ? order(a, b) : order(b, a)));
  });
});
filter?.addEventListener("input", () => {
  const wanted = filter.value.trim().toLowerCase();
  for (const row of body.rows) row.hidden = !row.cells[0].dataset.key.toLowerCase().includes(wanted);
});
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href^='#']");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const target = link.getAttribute("href");
  go(target.includes("=") ? target : addressOf(choice.value, target.slice(1)));
  scrollToView();
});
for (const control of [choice, logScale, recent]) control.addEventListener("change", () => go(addressOf(choice.value)));
addEventListener("popstate", show);
addEventListener("pageshow", ({ persisted }) => persisted && show());
addEventListener("resize", fitWidths);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => part.open = true));
document.querySelectorAll(".scripted").forEach((part) => part.hidden = false);
show();
scrollToView();
