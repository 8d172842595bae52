"use strict";
// The alert suspect_input. It fires for each metric, and those that say the same are shown as one.

function suspicionNotices({ alerts }) {
  const firing = alerts.filter(isFiringSuspicion);
  return groupBy(firing, ({ message }) => message).map(([message, [alert]]) =>
    el(`div.notice.${alert.muted ? "resolved" : "firing"}`, null,
      el("b", null, `${alertState(alert)}: ${alertTitle(alert.kind)}`),
      el("small", null, ` since ${moment(alert.since)}`),
      el("p", null, message),
      alert.fix && [el("p.now", null, "Set these keys in the config's tables, in place of any of the same name:"), el("pre", null, alert.fix)]));
}

const isFiringSuspicion = ({ kind, state }) => kind === "suspect_input" && state === "firing";
