"use strict";
// Asks the service for the view every second, or shows the one that was saved in this file.

const REFRESH_MS = 1000;
const PATIENCE_MS = 5000;
const byId = (id) => document.getElementById(id);
const saved = JSON.parse(byId("saved").textContent);
let view = saved;
let heardAt = null;
let lastRequest = 0;

function chosenName() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return "";
  }
}

function render() {
  const detail = view.details.find(({ health }) => health.experiment === chosenName()) ??
    (view.experiments.length === 1 ? view.details[0] : null);
  const shownName = detail?.health.experiment ?? null;
  const alarmed = view.experiments.filter(({ alerts, final }) => alerts.length && !final).length;
  const subject = shownName ?? (view.experiments.length ? "Experiments" : "No results");
  document.title = `${alarmed ? `⚠ ${alarmed} · ` : ""}${subject} · cuped-stream`;
  byId("layout").classList.toggle("single", view.experiments.length < 2);
  byId("layout").classList.toggle("overview", view.experiments.length > 1 && !detail);
  drawList(view.experiments, shownName);
  const empty = el("p.empty", null, "No results yet. They appear here as soon as the service publishes them.");
  patch(byId("results"), detail ? upperCards(detail, view.reasons, saved ? null : view.now) : empty);
  patch(byId("details"), detail && lowerCards(detail, view.reasons));
  drawChart(detail);
  drawEntries(detail);
}

function showConnection(state, label, warning) {
  document.body.dataset.state = state;
  byId("banner").hidden = !warning;
  patch(byId("connection"), new Text(label));
  patch(byId("banner"), new Text(warning ?? ""));
}

async function refresh() {
  const request = ++lastRequest;
  let answer = null;
  try {
    const url = `page/view?experiment=${encodeURIComponent(chosenName())}`;
    answer = await (await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
  } catch {
    const since = heardAt ? ` These numbers are from ${moment(heardAt)}.` : "";
    if (request === lastRequest) showConnection("lost", "✕ Disconnected", `The service does not answer.${since}`);
  }
  if (!answer || request !== lastRequest) return;
  view = answer;
  heardAt = answer.now;
  if (view.trouble) showConnection("waiting", "◌ Not ready", `Results are not being updated. ${view.trouble}`);
  else showConnection("live", "● Live", view.config_trouble);
  render();
}

async function keepRefreshing() {
  try {
    if (!document.hidden || !view) await refresh();
  } finally {
    setTimeout(keepRefreshing, REFRESH_MS);
  }
}

for (const id of ["metric", "axis", "search"]) {
  byId(id).addEventListener("input", () => {
    if (view) render();
  });
}
addEventListener("hashchange", saved ? render : refresh);
if (saved) {
  showConnection("saved", `Saved ${moment(saved.now)}`);
  render();
} else {
  keepRefreshing();
}
