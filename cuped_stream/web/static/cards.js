"use strict";
// One experiment's cards.

function card(title, ...children) {
  return el("section.card", null, el("h2", null, title), children);
}

function table(headings, rows) {
  const line = (cells, tag) => el("tr", null, cells.map((cell) => el(tag, null, cell)));
  return el("div.scroll", null,
    el("table", null,
      el("thead", null, line(headings, "th")),
      el("tbody", null, rows.map((cells) => line(cells, "td")))));
}

const totalUnits = (arms) => arms.reduce((sum, [, units]) => sum + units, 0);

// A saved page has no `now`.
function freshness({ data_until: until, final }, now) {
  if (!now || final) return `until ${moment(until)}`;
  return `newest ${duration((Date.parse(now) - Date.parse(until)) / 1000)} old`;
}

function headline(health, arms, now) {
  const facts = present([
    health.final && "Final",
    `${whole(totalUnits(arms))} units`,
    health.data_since && `data since ${moment(health.data_since)}`,
    health.data_until && freshness(health, now),
    !health.caught_up && "catching up with the input",
  ]);
  return el("div.title", null, el("h1", null, health.experiment), el("p.hint", null, facts.join(" · ")));
}

// An alert's message. The TOML that ends one about a changed allocation is set apart, a phase on each line.
function withLinesToPaste({ kind, message }) {
  const colon = kind === "allocation_changed" ? message.indexOf(": phases = [{") : -1;
  if (colon < 0) return el("p", null, withMinusSigns(message));
  const sentence = `${message.slice(0, colon)}:`;
  const toml = message.slice(colon + ": ".length)
    .replace("[{", "[\n  {")
    .replaceAll("} }, { start", "} },\n  { start")
    .replace(/]$/, ",\n]");
  return [el("p", null, sentence), el("pre", null, toml)];
}

function decisionsCard({ arms, health }) {
  const rows = arms.filter(([arm]) => Object.hasOwn(health.decisions ?? {}, arm)).map(([arm]) => {
    const { decision, reasons } = health.decisions[arm];
    return el(`div.decision.${DECISIONS[decision].tone}`, null,
      el("div", null, el("b", null, arm), decisionBadge(decision)),
      el("ul", null, reasons.map((reason) => el("li", null, withMinusSigns(reason)))));
  });
  return el("div.decisions", null, rows);
}

// The present lift for an alert of harm, whose message stays as it was raised.
function figureNow({ kind, state, metric, arm }, comparisons) {
  if (kind !== "harm" || state !== "firing") return null;
  const comparison = comparisons.find((record) => record.metric === metric && record.arm === arm && !record.segment);
  if (!comparison?.lift) return null;
  return el("p.now", null, `Now, after ${whole(comparison.units)} units, the lift is ${liftText(comparison.lift)}.`);
}

function alertState({ state, muted }) {
  if (state !== "firing") return "✓ Resolved";
  return muted ? "○ Muted" : "⚠ Alert";
}

function notices({ alerts, health, comparisons }) {
  const alertNotice = (alert) =>
    el(`div.notice.${alert.muted ? "resolved" : alert.state}`, null,
      el("b", null, `${alertState(alert)}: ${alertTitle(alert.kind)}`),
      el("small", null, ` since ${moment(alert.since)}`),
      withLinesToPaste(alert),
      figureNow(alert, comparisons));
  return el("div", null,
    suspicionNotices({ alerts }),
    alerts.filter((alert) => alert.state === "firing" && !isFiringSuspicion(alert)).map(alertNotice),
    health.warnings.map((text) => el("div.notice.warning", null, el("b", null, "Warning: "), text)),
    alerts.filter((alert) => alert.state !== "firing").map(alertNotice));
}

function aboutMetric({ better, cap, quantile }) {
  const notes = present([
    quantile != null && `quantile ${quantile}`,
    cap != null && `capped at ${cap.toLocaleString("en")}`,
    better === "lower" && "lower is better",
  ]);
  return notes.length ? ` ${notes.join(", ")}` : null;
}

function resultsCard(overall, reasons) {
  if (!overall.length) return el("p.empty", null, "No arm to compare with the control yet.");
  return card(`Against ${overall[0].control}`,
    groupBy(overall, (record) => record.metric).map(([metric, records]) => [
      el("h3", null, metric, el("small", null, aboutMetric(records[0]))),
      forest(records, (record) => record.arm, reasons),
    ]),
    forestKey(overall));
}

const nameOf = ({ arm, metric }) => [arm, el("small", null, metric)];

function varianceCard(adjusted) {
  const cells = (record) => {
    const added = (term) => share(term / record.effect.std_error ** 2, 2);
    const removed = record.variance_reduction;
    return [
      nameOf(record),
      removed == null ? "–" : [meter(removed), share(removed, 0)],
      added(record.variance.multi_arm),
      added(record.variance.two_stage),
    ];
  };
  return card("Variance",
    table(["Arm", "CUPED removed", "Multi-arm added", "Two-stage added"], adjusted.map(cells)),
    el("p.hint", null, "The two corrections are shares of the variance that remains."));
}

function meter(part, mark) {
  const width = (value) => `${100 * Math.min(Math.max(value, 0), 1)}%`;
  return el("span.meter", { "aria-hidden": "true" },
    el("i", { style: `width:${width(part)}` }),
    mark != null && el("u", { style: `left:${width(mark)}` }));
}

function armsCard({ arms, health }, reasons) {
  const total = Math.max(totalUnits(arms), 1);
  const rows = arms.map(([arm, units, planned]) => [
    arm,
    whole(units),
    [meter(units / total, planned), share(units / total)],
    planned == null ? "–" : share(planned),
  ]);
  const leftOut = present([
    Object.entries(health.rejected).map(([why, rows]) => `${whole(rows)} rejected: ${reasons[why] ?? why}.`),
    Object.entries(health.excluded).map(([metric, units]) => `${whole(units)} have no usable ${metric}.`),
    health.multiple_exposures > 0 && `${whole(health.multiple_exposures)} were seen in several arms.`,
    health.unlinked_events > 0 && `${whole(health.unlinked_events)} events have an alias that is linked with no unit.`,
  ]);
  return card("Arms against the plan",
    table(["Arm", "Units", "Share", "Planned"], rows),
    (leftOut.length ? leftOut : ["No row was left out."]).map((text) => el("p.hint", null, text)));
}

function forecastCard(records) {
  const hasCuped = records.some(isAdjusted);
  const cells = ({ forecast, ...record }) => [
    nameOf(record),
    outlookSentence(forecast.adjusted, forecast.target_lift),
    ...(hasCuped ? [outlookSentence(isAdjusted(record) ? forecast.unadjusted : null, forecast.target_lift)] : []),
  ];
  const headings = hasCuped ? ["Arm", "With CUPED", "Without"] : ["Arm", "Lift"];
  return card("The lift that can be detected", table(headings, records.map(cells)));
}

function segmentsCard(records, reasons) {
  const fieldOf = (record) => Object.keys(record.segment)[0];
  const labelOf = (record) => `${record.segment[fieldOf(record)]} · ${record.arm}`;
  const groups = groupBy(records, (record) => `${record.metric} by ${fieldOf(record)}`);
  return card("Segments",
    groups.map(([title, comparisons]) =>
      el("details", null,
        el("summary", null, title),
        forest(comparisons, labelOf, reasons))),
    el("p.hint", null, "Each segment is analyzed as an experiment of its own, and never raises an alert."));
}

function upperCards(detail, reasons, now) {
  const overall = detail.comparisons.filter((record) => !record.segment);
  return [headline(detail.health, detail.arms, now), decisionsCard(detail), notices(detail), resultsCard(overall, reasons)];
}

function lowerCards(detail, reasons) {
  const answered = detail.comparisons.filter((record) => !record.segment && record.effect);
  const forecasts = answered.filter((record) => record.forecast);
  const adjusted = answered.filter((record) => record.variance && isAdjusted(record));
  const segments = detail.comparisons.filter((record) => record.segment);
  return [
    el("div.pair", null, armsCard(detail, reasons), adjusted.length > 0 && varianceCard(adjusted)),
    el("div", null, forecasts.length > 0 && forecastCard(forecasts)),
    segments.length > 0 && segmentsCard(segments, reasons),
  ];
}
