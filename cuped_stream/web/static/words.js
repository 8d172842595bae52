"use strict";
// Numbers and states in plain words. Every state has a sign and a word, so none rests on colour.

const VERDICTS = {
  better: "▲ Better",
  worse: "▼ Worse",
  undecided: "○ Not sure yet",
  unreliable: "⚠ Unreliable",
};

const DECISIONS = {
  investigate: { sign: "⚠", title: "Investigate", tone: "unreliable" },
  roll_back: { sign: "▼", title: "Roll back", tone: "worse" },
  ship: { sign: "▲", title: "Ship", tone: "better" },
  no_difference: { sign: "=", title: "No difference", tone: "undecided" },
  inconclusive: { sign: "?", title: "Inconclusive", tone: "undecided" },
  keep_running: { sign: "○", title: "Keep running", tone: "undecided" },
};

const withMinusSigns = (text) => text.replace(/(?<=[ (])-(?=\d)/g, "−");
const alertTitle = (kind) => kind[0].toUpperCase() + kind.slice(1).replaceAll("_", " ");

function format(number, options) {
  return number.toLocaleString("en-US", options).replace("-", "−");
}

// Made once, since a list of hundreds would spend most of its time on making it.
const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const whole = (number) => WHOLE.format(number);
const amount = (number) => format(number, { maximumSignificantDigits: Math.abs(number) < 1e4 ? 4 : 7 });

// Rounded to the place of the error's second digit.
function signedAmount(number, error) {
  const digits = Math.floor(Math.log10(Math.abs(number))) - Math.floor(Math.log10(error)) + 2;
  return format(number, { signDisplay: "exceptZero", maximumSignificantDigits: Math.min(Math.max(digits || 1, 1), 15) });
}

function share(number, digits = 1, signDisplay = "negative") {
  const fraction = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return format(number, { style: "percent", signDisplay, ...fraction });
}

// With the digits that the error supports. What is not zero never reads as zero, since its side may decide.
function signedShare(number, error) {
  let digits = error ? Math.min(Math.max(1, -Math.floor(Math.log10(100 * error))), 6) : 1;
  const readsAsZero = () => Number((100 * number).toFixed(digits)) === 0;
  while (number && digits < 6 && readsAsZero()) digits++;
  return share(number, digits, number ? "always" : "never");
}

const liftText = (lift) => signedShare(lift.estimate, lift.std_error);
const rangeText = ([low, high], write = signedShare) => [low, high].map((end) => write(end, (high - low) / 4)).join(" to ");
const isAdjusted = (record) => Math.abs(record.variance_reduction ?? 0) > 1e-9;

// The interval that goes with the verdict of a comparison, or of its closed part.
function intervalOf(record, part) {
  if (!record?.one_look) return record?.[part]?.anytime_ci;
  return part === "lift" ? record.one_look.lift_ci : record.effect.ci;
}

function duration(seconds) {
  const units = [["year", 31557600], ["day", 86400], ["hour", 3600], ["minute", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["second", 1];
  return format(Math.round(Math.max(seconds, 0) / size), { style: "unit", unit, unitDisplay: "long" });
}

const moment = (time) => `${time.slice(0, 10)} ${time.slice(11, 19)} UTC`;

function badge(kind, text) {
  return el(`span.badge.${kind}`, null, text);
}

function decisionBadge(decision, whose) {
  const { sign, title, tone } = DECISIONS[decision];
  return badge(tone, `${sign} ${title}${whose ? `: ${whose}` : ""}`);
}

// Explains a verdict that seems to disagree with its interval.
function nearMissSentence(record, alpha) {
  const interval = intervalOf(record, "lift");
  if (!interval) return null;
  const [low, high] = interval;
  const holdsZero = low <= 0 && high >= 0;
  if (record.quantile && ["better", "worse"].includes(record.verdict) && holdsZero) {
    return "A quantile's interval is rounded outward, so it may still hold zero.";
  }
  if (record.verdict !== "undecided" || holdsZero) return null;
  if (!record.one_look && record.effect.adjusted_anytime_p_value < alpha) return "The verdict waits for the one look at the end.";
  return "It leaves out zero, but among this many comparisons one may by chance.";
}

function chanceText(chance) {
  if (chance > 0.99) return "over 99%";
  return chance < 0.01 ? "under 1%" : share(chance, 0);
}

function posteriorSentence({ posterior, lift }) {
  if (!posterior) return null;
  const shrunk = signedShare(posterior.lift, lift.std_error);
  return `With the prior: ${shrunk}, ${chanceText(posterior.chance_better)} likely better`;
}

function verdictSentence(record, reasons) {
  if (record.reason) return `No estimate: ${reasons[record.reason] ?? record.reason}.`;
  if (record.verdict === "unreliable") return "The data is suspect. See the alert.";
  return `${amount(record.mean)} against ${amount(record.control_mean)}`;
}

function outlookSentence(outlook, target) {
  if (!outlook) return "–";
  const now = `${share(outlook.detectable_lift)} now`;
  if (target == null || outlook.units_needed == null) return now;
  if (!outlook.units_needed) return [now, el("small", null, `${share(target)} is within reach`)];
  const time = outlook.seconds_needed ? ` (${duration(outlook.seconds_needed)})` : "";
  const units = format(outlook.units_needed, { maximumSignificantDigits: 2 });
  return [now, el("small", null, `${share(target)} in ${units} more units${time}`)];
}
