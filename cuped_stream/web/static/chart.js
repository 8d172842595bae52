"use strict";
// The charts: one metric's lifts over calendar time or as the units grew, and each arm's entries.

// Okabe and Ito's colours, each with a marker of its own.
const ARM_STYLES = [
  { colour: "0,114,178", symbol: "circle" },
  { colour: "213,94,0", symbol: "square" },
  { colour: "0,158,115", symbol: "diamond" },
  { colour: "204,121,167", symbol: "triangle-up" },
  { colour: "230,159,0", symbol: "cross" },
  { colour: "86,180,233", symbol: "star" },
];

const armStyle = (index) => ARM_STYLES[index % ARM_STYLES.length];

// Plotly reads a few tags in its labels.
const asPlotlyText = (text) => text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

// Plotly takes a time with no zone as it stands, so all of its times are in UTC.
const plotlyTime = (milliseconds) => new Date(milliseconds).toISOString().slice(0, -1);

function armTraces({ arm, points: rows }, index, isByTime, hasCuped) {
  const { colour, symbol } = armStyle(index);
  const points = rows.map(([units, time, lift, interval, unadjusted]) => ({ units, time, lift, interval, unadjusted }));
  const x = points.map(({ units, time }) => (isByTime ? plotlyTime(Date.parse(time)) : units));
  const common = { x, legendgroup: String(index), mode: "lines", showlegend: false, hoverinfo: "skip" };
  const lowerEnds = (field) => points.map((point) => point[field]?.[0] ?? null);
  const upperEnds = (field) => points.map((point) => point[field]?.[1] ?? null);
  const dotted = { color: `rgba(${colour},0.8)`, width: 1, dash: "dot" };
  return [
    { ...common, y: lowerEnds("interval"), line: { width: 0 } },
    { ...common, y: upperEnds("interval"), line: { width: 0 }, fill: "tonexty", fillcolor: `rgba(${colour},0.17)` },
    ...[lowerEnds, upperEnds].map((ends) => ({ ...common, y: ends("unadjusted"), line: dotted, visible: hasCuped && !isByTime })),
    {
      ...common,
      y: points.map(({ lift }) => lift),
      name: asPlotlyText(arm),
      mode: "lines+markers",
      showlegend: true,
      hoverinfo: "text+name",
      text: points.map(({ units, time, lift, interval }) =>
        `${signedShare(lift)} (${rangeText(interval)})<br>${whole(units)} units, ${moment(time)}`),
      line: { color: `rgb(${colour})`, width: 2 },
      marker: { symbol, size: 6 },
    },
  ];
}

// What each chart last showed, so that it is drawn again only after a change.
const drawn = new Map();

function draw(id, traces, { xaxis, yaxis, ...more }) {
  const style = getComputedStyle(document.body);
  const [color, gridcolor] = ["--soft", "--line"].map((name) => style.getPropertyValue(name));
  const state = JSON.stringify([traces, color, more]);
  if (state === drawn.get(id)) return;
  drawn.set(id, state);
  const axis = { gridcolor, fixedrange: true, automargin: true };
  const layout = {
    margin: { l: 50, r: 8, t: 8, b: 40 },
    font: { family: style.fontFamily, color, size: 12 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, zerolinecolor: color, ...yaxis },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    showlegend: true,
    ...more,
  };
  Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

// A line for each phase that began, and for each alert that changed, within the times that are drawn.
function marks({ phases, alerts }, metric, times) {
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const isShown = ({ at }) => first <= at && at <= last + (last - first) / 20;
  const starts = phases.map((start, index) => ({
    at: Date.parse(start),
    text: `Phase ${index + 1}`,
    color: "rgb(128,134,145)",
    y: 1 - 0.08 * (index % 2), // staggered, so that neighbours do not overlap
  }));
  const alarms = alerts.filter((alert) => !alert.metric || alert.metric === metric).map((alert, index) => ({
    at: Date.parse(alert.since),
    text: `${alert.state === "firing" ? "⚠" : "✓"} ${alertTitle(alert.kind)}${alert.arm ? `: ${asPlotlyText(alert.arm)}` : ""}`,
    color: "rgb(214,69,56)",
    y: 0.09 * (1 + (index % 4)),
  }));
  const shown = [...starts, ...alarms].filter(isShown);
  return {
    shapes: shown.map(({ at, color }) =>
      ({ type: "line", x0: plotlyTime(at), x1: plotlyTime(at), yref: "paper", y0: 0, y1: 1, line: { color, width: 1, dash: "dash" } })),
    annotations: shown.map(({ at, text, color, y }) => ({
      x: plotlyTime(at), y, yref: "paper", text, font: { color }, showarrow: false,
      xanchor: at > first + 0.7 * (last - first) ? "right" : "left", yanchor: "top",
    })),
  };
}

function drawChart(detail) {
  const select = document.getElementById("metric");
  const series = (detail?.series ?? []).filter(({ points }) => points.length > 1);
  const metrics = groupBy(series, ({ metric }) => metric);
  document.getElementById("narrowing").hidden = !metrics.length;
  if (!metrics.length) return;
  patch(select, metrics.map(([metric]) => el("option", null, metric)));
  const [metric, arms] = metrics[Math.max(select.selectedIndex, 0)];
  const { data_since: since, data_until: until } = detail.health;
  const times = arms.flatMap(({ points }) => points.map(([, time]) => Date.parse(time)));
  // The points of a file that is not in the order of time all carry its last time.
  const timesDiffer = new Set(times).size > Math.max(1, arms[0].points.length / 2);
  const hasTimes = Boolean(until) && Date.parse(until) > Date.parse(since) && timesDiffer;
  const axis = document.getElementById("axis");
  axis.hidden = !hasTimes;
  const isByTime = hasTimes && axis.value === "time";
  const hasCuped = detail.comparisons.some((record) => record.metric === metric && isAdjusted(record));
  const hint = isByTime ? "Each point has all the data up to its time. Bands are the anytime intervals."
    : `Bands are the anytime intervals${hasCuped ? " with CUPED, and dotted lines those without" : ""}.`;
  patch(document.getElementById("chart-hint"), new Text(hint));
  draw("chart", arms.flatMap((arm, index) => armTraces(arm, index, isByTime, hasCuped)), {
    xaxis: isByTime ? { title: { text: "Time (UTC)" }, type: "date" }
      : { title: { text: "Units" }, type: "log", dtick: "D2", tickformat: "~s" },
    yaxis: { title: { text: "Lift" }, tickformat: "~%" },
    uirevision: JSON.stringify([detail.health.experiment, metric, isByTime]),
    ...(isByTime ? marks(detail, metric, times) : {}),
  });
}

function drawEntries(detail) {
  const entries = detail?.health.entries;
  const hasPeriods = entries?.starts.length > 1;
  document.getElementById("entering").hidden = !hasPeriods;
  if (!hasPeriods) return;
  const x = entries.starts.map((start) => plotlyTime(1000 * start));
  const totals = x.map((_, period) => detail.arms.reduce((sum, [arm]) => sum + entries.units[arm][period], 0));
  // The control is grey, so that the other arms keep their colours from the chart above.
  const traces = detail.arms.map(([arm], index) => ({
    type: "bar",
    x,
    y: entries.units[arm],
    offset: 0,
    width: 900 * entries.seconds, // nine tenths of a period, in milliseconds
    name: asPlotlyText(arm),
    hoverinfo: "text+name",
    hovertext: entries.units[arm].map((units, period) =>
      `${whole(units)} units, ${share(units / totals[period])}<br>from ${moment(x[period])}`),
    marker: { color: index ? `rgb(${armStyle(index - 1).colour})` : "rgb(160,166,175)" },
  }));
  draw("entries", traces.reverse(), {
    xaxis: { type: "date" },
    yaxis: { title: { text: `Units in ${duration(entries.seconds)}` }, tickformat: "~s" },
    barmode: "stack",
    uirevision: detail.health.experiment,
  });
}
