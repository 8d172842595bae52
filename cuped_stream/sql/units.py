"""The first half of the query: from a table's rows to each unit's experiment, arm and values."""

from collections.abc import Iterable, Iterator
from datetime import datetime

from cuped_stream.common.clock import instant_of
from cuped_stream.common.paths import choices_of, is_per_experiment
from cuped_stream.common.text import label_of
from cuped_stream.config.filters import Condition, Scalar, Where
from cuped_stream.config.metric import Metric
from cuped_stream.errors import ConfigError
from cuped_stream.plan import Measure, Plan
from cuped_stream.sql.dialects import Dialect, literal, table_name
from cuped_stream.stats.caps import EDGES, LOWEST_POWER, R10

_SIGNS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


class Units:
    """Writes the steps of the query that read and screen a table's rows.

    Users' names stand only in the first step. From there on a field is t, l, n or i, and its number.
    """

    def __init__(self, plan: Plan, dialect: Dialect) -> None:
        self._plan, self._dialect = plan, dialect
        self._index = {path: index for index, path in enumerate(plan.named_fields.paths)}

    def steps(self, table: str) -> Iterator[tuple[str, str]]:
        """The last, `screened`, has `experiment` (an index, or -1), `grouped`, `instant` and `fault`."""
        plan, dialect, fields = self._plan, self._dialect, self._plan.named_fields
        texts = [f"{self._read(path)} AS {self._text(path)}" for path in fields.paths]
        # Without OFFSET, PostgreSQL would repeat each step's expressions wherever their names are used.
        yield "texts", select(texts, f"{table_name(table)} OFFSET 0")
        instant = dialect.instant(self._text(plan.input.time)) if plan.input.time else "CAST(NULL AS float8)"
        values = [
            *(f"{dialect.label(self._text(path))} AS {self.label(path)}" for path in sorted(fields.labels)),
            *(
                f"{dialect.number(self._text(path))} AS {self._number(path)}"
                for path in sorted(fields.numbers)
            ),
            *(
                f"{dialect.instant(self._text(path))} AS {self._instant(path)}"
                for path in sorted(fields.times - {plan.input.time})
            ),
            f"{instant} AS instant",
        ]
        yield "typed", select(["*", *values], "texts OFFSET 0")
        columns = ["*", f"{self._experiment()} AS experiment", f"{self.label(plan.input.arm)} AS arm"]
        filters = self._filter(plan.input.where)
        yield "assigned", select(columns, f"typed WHERE {filters}")
        yield (
            "screened",
            select(
                ["*", f"{self._fault()} AS fault", f"{self._group()} AS grouped"],
                f"assigned WHERE {self._in_range()}",
            ),
        )

    def label(self, path: str) -> str:
        return f"l{self._index[path]}"

    def real_unit(self, path: str) -> str:
        """The unit's id, or NULL for a placeholder."""
        names = ", ".join(literal(name.lower()) for name in self._plan.placeholders.names) or "''"
        return f"CASE WHEN lower({self.label(path)}) NOT IN ({names}) THEN {self.label(path)} END"

    def unusable_text(self, measure: Measure) -> str:
        """The text of the first outcome that cannot be used, or NULL if that one is merely absent."""
        outcomes = zip(self.columns(measure), measure.outcomes, strict=False)
        cases = (f"WHEN ({value}) IS NULL THEN {self._text(path)}" for value, path in outcomes)
        return f"CASE {' '.join(cases)} END"

    def unclipped(self, measure: Measure, index: int = 0) -> str:
        """The value (index 0) or the denominator (1), with only the default applied."""
        path, default = measure.outcomes[index], measure.metric.default
        if default is None:
            return self._number(path)
        return f"CASE WHEN {self._text(path)} IS NULL THEN {_float(default)} ELSE {self._number(path)} END"

    def columns(self, measure: Measure) -> Iterator[str]:
        """A measure's outcomes and covariates, each NULL where it is unusable."""
        metric = measure.metric
        for index in range(len(measure.outcomes)):
            value = self.unclipped(measure, index)
            if index == 0 and metric.is_clipped:
                floor, cap = (_float(limit or 0) for limit in (metric.floor, metric.fixed_cap))
                value = by_side(value, metric, under=floor, within=value, over=cap)
            yield value
        for path, level in measure.covariates:
            if level is None:
                yield self._number(path)
            else:
                yield f"CAST(CAST({self.label(path)} = {literal(level)} AS integer) AS float8)"

    def _read(self, field: str) -> str:
        if self._plan.explodes_rows and is_per_experiment(field):
            raise ConfigError(
                f"{field!r}: `sql` folds a table with one experiment in each row. "
                "Make a view with such rows, and name its columns."
            )
        texts = list(map(self._dialect.text, choices_of(field)))
        return f"coalesce({', '.join(texts)})" if len(texts) > 1 else texts[0]

    def _text(self, path: str) -> str:
        return f"t{self._index[path]}"

    def _number(self, path: str) -> str:
        return f"n{self._index[path]}"

    def _instant(self, path: str) -> str:
        return "instant" if path == self._plan.input.time else f"i{self._index[path]}"

    def _filter(self, where: Where) -> str:
        return " AND ".join(test for item in where.items() for test in self._tests(*item)) or "true"

    def _tests(self, path: str, condition: Condition) -> Iterator[str]:
        if isinstance(condition, tuple):
            yield self._is_any_of(path, condition)
            return
        label = self.label(path)
        for key, bound in condition.bounds.items():
            if isinstance(bound, datetime):
                yield f"{self._instant(path)} {_SIGNS[key]} {_float(instant_of(bound))}"
            else:
                yield f"{self._number(path)} {_SIGNS[key]} {_float(bound)}"
        if condition.none_of:
            yield f"({' AND '.join(self._tests(path, condition.none_of))}) IS NOT TRUE"
        if prefix := condition.starts_with:
            whole = f" OR {label} = {literal(condition.whole_prefix)}" if condition.whole_prefix else ""
            yield f"(strpos({label}, {literal(prefix)}) = 1{whole})"
        if condition.contains:
            yield f"strpos({label}, {literal(condition.contains)}) > 0"
        if condition.exists is not None:
            yield f"{self._text(path)} IS {'NOT ' if condition.exists else ''}NULL"

    def _is_any_of(self, path: str, choices: tuple[Scalar, ...]) -> str:
        tests = (
            f"{self.label(path)} = {literal(str(label_of(choice)))}"
            if isinstance(choice, str)
            else f"{self._number(path)} = {_float(choice)}"
            for choice in choices
        )
        return f"({' OR '.join(tests)})"

    def _experiment(self) -> str:
        if (field := self._plan.input.experiment) is None:
            return "0"
        names = (literal(str(label_of(experiment.name))) for experiment in self._plan.experiments)
        known = " ".join(
            f"WHEN {self.label(field)} = {name} THEN {index}" for index, name in enumerate(names)
        )
        return f"CASE WHEN {self.label(field)} IS NULL THEN -1 {known} END"

    def _group(self) -> str:
        """The arm within its stratum, as `key_format.pack_group` spells it."""
        cases = []
        for index, experiment in enumerate(self._plan.experiments):
            if experiment.settings.is_stratified:
                passed = (
                    f"CAST(instant >= {start} AS integer)" for start in experiment.phase_changes.tolist()
                )
                field = experiment.settings.strata
                value = self._dialect.hex(f"coalesce({self.label(field)}, '')") if field else "''"
                cases.append(
                    f"WHEN experiment = {index} THEN concat_ws(chr(9), '', {' + '.join(passed) or 0}, "
                    f"{value}, arm)"
                )
        return f"CASE {' '.join(cases)} ELSE arm END" if cases else "arm"

    def _in_range(self) -> str:
        outside = [
            f"WHEN experiment = {index} AND instant {sign} {bound} THEN false"
            for index, experiment in enumerate(self._plan.experiments)
            for sign, bound in (("<", experiment.start), (">=", experiment.end))
            if bound is not None
        ]
        outside += [
            f"WHEN experiment = {index} AND instant >= {start} AND instant < {end} THEN false"
            for index, experiment in enumerate(self._plan.experiments)
            for start, end in experiment.outages
        ]
        outside += [
            f"WHEN experiment = {index} AND ({self._filter(where)}) IS NOT TRUE THEN false"
            for index, experiment in enumerate(self._plan.experiments)
            if (where := experiment.settings.where)
        ]
        return f"CASE WHEN experiment IS NULL THEN false {' '.join(outside)} ELSE true END"

    def _fault(self) -> str:
        experiments = list(enumerate(self._plan.experiments))
        cases = ["WHEN experiment = -1 THEN 'no_experiment'"]
        if timed := [index for index, experiment in experiments if experiment.settings.needs_time]:
            cases.append(f"WHEN instant IS NULL AND {is_among(timed)} THEN 'unreadable_time'")
        cases.append("WHEN arm IS NULL THEN 'no_arm'")
        cases += [
            f"WHEN experiment = {index} AND arm NOT IN ({', '.join(map(literal, experiment.listed_arms))}) "
            "THEN 'unknown_arm'"
            for index, experiment in experiments
            if experiment.listed_arms
        ]
        return f"CASE {' '.join(cases)} END"


def select(columns: Iterable[str], source: str) -> str:
    return "SELECT\n    " + ",\n    ".join(columns) + f"\n  FROM {source}"


def by_side(value: str, metric: Metric, *, under: object, within: object, over: object) -> str:
    """One of three results, by where the value lies against the metric's floor and fixed cap."""
    cases = (
        f"WHEN {value} {sign} {_float(limit)} THEN {result}"
        for sign, limit, result in (("<", metric.floor, under), (">", metric.fixed_cap, over))
        if limit is not None
    )
    return f"CASE {' '.join(cases)} ELSE {within} END"


def cap_bucket(value: str) -> str:
    """As `stats.caps.buckets_of` finds it. The edge is read from its digits, so that it is exact."""
    nearest = (
        f"CAST(floor(log10(greatest({value}, {_float(EDGES[1])})) * 10 + {0.5 - 10 * LOWEST_POWER}) AS "
        "integer)"
    )
    digits = f"(ARRAY[{', '.join(map(literal, R10))}])[{nearest} % 10 + 1]"
    edge = (
        f"CAST({digits} || 'e' || CAST(CAST(floor({nearest} / 10.0) AS integer) + {LOWEST_POWER} AS text) "
        "AS float8)"
    )
    return f"CASE WHEN {value} > 0 THEN {nearest} + CAST({value} > {edge} AS integer) ELSE 0 END"


def is_among(experiments: Iterable[int]) -> str:
    return f"experiment IN ({', '.join(map(str, experiments))})"


def _float(number: float) -> str:
    return f"CAST('{float(number)!r}' AS float8)"
