"use strict";
// The forest plot: a row for each comparison, with the unadjusted interval under the adjusted one.

function forest(records, labelOf, reasons) {
  // Without a lift on every row, the rows can share only the effect's scale.
  const part = records.every((record) => intervalOf(record, "lift") || !record.effect) ? "lift" : "effect";
  const intervalsOf = (record) => [
    intervalOf(record, part),
    isAdjusted(record) ? record.unadjusted?.[part]?.[record.one_look ? "ci" : "anytime_ci"] : null,
  ];
  const bounds = records
    .flatMap((record) => [...intervalsOf(record), intervalOf(record.closed, part)])
    .flatMap((interval) => interval ?? []);
  const [low, high] = [Math.min(0, ...bounds), Math.max(0, ...bounds)];
  // In percent of the plot's width, with a margin of 3 on each side.
  const place = (value) => 3 + (94 * (value - low)) / (high - low || 1);
  const write = part === "lift" ? signedShare : signedAmount;
  const estimate = (record) => write(record[part].estimate, record[part].std_error);
  const range = (interval) => rangeText(interval, write);
  const remarks = (...sentences) => present(sentences).map((text) => el("small", null, text));

  function bar(kind, interval) {
    const [left, right] = interval.map(place);
    return el(`i.${kind}`, { style: `left:${left}%;width:${right - left}%` });
  }

  function plot(record) {
    const [adjusted, raw] = intervalsOf(record);
    if (!adjusted) return el("div.plot");
    const title = raw ? `With CUPED: ${range(adjusted)}. Without: ${range(raw)}.` : range(adjusted);
    return el("div.plot", { role: "img", "aria-label": title, title },
      el("i.zero", { style: `left:${place(0)}%` }),
      el("span.zero-label", { style: `left:${place(0)}%` }, "0"),
      raw && bar("raw", raw),
      bar("adjusted", adjusted),
      el("i.point", { style: `left:${place(record[part].estimate)}%` }));
  }

  // The units whose window has ended, as a row of their own under the arm's.
  function closedRow({ closed, open_share: open, alpha }) {
    if (!closed || !open) return null;
    const interval = intervalOf(closed, part);
    return el(`div.closed.row.${closed.verdict}`, null,
      el("div.who", null, el("span", null, "Closed windows"), el("small", null, `${share(open, 0)} still open`)),
      el("div.verdict", null,
        el("span", null, closed.effect ? badge(closed.verdict, VERDICTS[closed.verdict]) : badge("undecided", "… Waiting")),
        remarks(nearMissSentence(closed, alpha))),
      el("div.figure", null, interval && [el("b", null, estimate(closed)), el("small", null, range(interval))]),
      el("div.plot", null, interval && [
        el("i.zero", { style: `left:${place(0)}%` }),
        bar("adjusted", interval),
        el("i.point", { style: `left:${place(closed[part].estimate)}%` }),
      ]));
  }

  const rows = records.map((record) => [
    el(`div.row.${record.verdict}`, null,
      el("div.who", null, el("b", null, labelOf(record)), el("small", null, `${whole(record.units)} units`)),
      el("div.verdict", null,
        el("span", null,
          record.reason ? badge("undecided", "… Waiting") : badge(record.verdict, VERDICTS[record.verdict]),
          !record.complete && badge("unreliable", "◌ Incomplete")),
        remarks(verdictSentence(record, reasons), nearMissSentence(record, record.alpha), posteriorSentence(record))),
      el("div.figure", null,
        record.effect && [
          el("b", null, estimate(record)),
          el("small", null, range(intervalOf(record, part))),
        ]),
      plot(record)),
    closedRow(record),
  ]);
  const why = "These are differences, not percentages: the control's mean may still be near zero, which leaves a lift unbounded.";
  return [rows, part === "effect" && el("p.hint", null, why)];
}

function forestKey(records) {
  const validity = records.some((record) => record.one_look) ? "for this one look only" : "however often you look";
  const level = `${format(100 * (1 - records[0].alpha), { maximumSignificantDigits: 6 })}%`;
  return el("p.hint.key", null,
    records.some(isAdjusted) && [el("span", null, el("i.adjusted"), "with CUPED"), el("span", null, el("i.raw"), "without")],
    el("span", null, `${level} intervals, valid ${validity}; verdicts also allow for the number of comparisons`));
}
