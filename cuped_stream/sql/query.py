"""The second half of the query: from units to counts and centered moments.

Each row of the result is one text, so that no export can round a number or rename an arm:
sql1:PLAN:ROWS:KIND:EXPERIMENT:SEGMENT:NAME:NUMBERS, with the names in hex.
"""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

from cuped_stream.common.clock import DAY, SECOND
from cuped_stream.errors import ConfigError
from cuped_stream.kinds import CAPPED_MEANS, MEANS, kind_of
from cuped_stream.kinds.clipping import OVER_CAP, UNDER_FLOOR, WITHIN
from cuped_stream.kinds.protocol import MetricKind
from cuped_stream.plan import Accumulator, Measure, Plan
from cuped_stream.plan.fingerprints import fingerprint
from cuped_stream.sql.dialects import Dialect
from cuped_stream.sql.units import Units, by_side, cap_bucket, is_among, select
from cuped_stream.state.timeline import WIDTHS
from cuped_stream.stats.extremes import KEPT

COLUMN = "folded"
VERSION = "sql1"
_MOST_BUCKETS = 2048
BUCKET_OF_VALUE: dict[MetricKind, Callable[[str], str] | None] = {MEANS: None, CAPPED_MEANS: cap_bucket}
"""The kinds of metric that a query can fold, each with the SQL for a value's bucket if it keeps any."""


def plan_fingerprint(plan: Plan) -> str:
    return fingerprint(plan.id, [experiment.name for experiment in plan.experiments])


def products(width: int, order: int) -> Iterator[tuple[int, ...]]:
    """The distinct co-moments, in the order in which the result lists them."""
    for rank in range(2, order + 1):
        yield from combinations_with_replacement(range(width), rank)


def folding_query(plan: Plan, table: str, dialect: Dialect) -> str:
    if plan.is_events:
        raise ConfigError(
            'input.kind: `sql` folds a table with one row for each unit, not "events". Export the events and '
            "use `cuped-stream snapshot`, or build the units with the query in docs/events.md."
        )
    for experiment in plan.experiments:
        for name, accumulator in experiment.metrics.items():
            if (kind := kind_of(accumulator.measure.metric)) not in BUCKET_OF_VALUE:
                raise ConfigError(
                    f"metrics.{name}.{kind.name}: `sql` does not fold {kind.name}s. Export the rows and use "
                    "`cuped-stream snapshot`, or leave the metric out of this config."
                )
    units = Units(plan, dialect)
    steps, parts = list(units.steps(table)), list(_counts(plan, units))
    for number, accumulators in enumerate(plan.tables):
        accumulator = next(iter(accumulators.values()))
        steps += _centering(number, accumulator, is_among(accumulators), units)
        parts.append(_moments(number, accumulator))
        if accumulator.measure.metric.is_clipped:
            parts.append(_unclipped(number, accumulator))
        if accumulator.segment_field is None:
            parts.append(_excluded(number, accumulator))
            if kind_of(accumulator.measure.metric).keeps_largest:
                parts.append(_largest(number, accumulator))
    steps.append(("parts", "\n  UNION ALL\n  ".join(parts)))
    fields = [
        f"'{VERSION}:{plan_fingerprint(plan)}'",
        "count(*) OVER ()",
        *("kind", "experiment", dialect.hex("segment"), dialect.hex("name"), "numbers"),
    ]
    named = ",\n".join(f"{name} AS (\n  {body}\n)" for name, body in steps)
    notes = "-- Save the whole result as CSV or Parquet, for `cuped-stream snapshot --from-sql`.\n"
    if plan.config.sources:
        notes += (
            "-- The table is read by the fields and the filter of [input]. [sources] do not apply to it.\n"
        )
    return f"{notes}WITH {named}\nSELECT concat_ws(':', {', '.join(fields)}) AS {COLUMN} FROM parts"


def _counts(plan: Plan, units: Units) -> Iterator[str]:
    counted = "screened WHERE fault IS NULL GROUP BY experiment"
    yield _part("units", "''", "grouped", ["count(*)"], f"{counted}, grouped")
    faulty = "screened WHERE fault IS NOT NULL GROUP BY experiment, fault"
    yield _part("rejected", "''", "fault", ["count(*)"], faulty)
    if plan.input.unit:
        unit = units.real_unit(plan.input.unit)
        yield _part("distinct", "''", "''", [f"count({unit})", f"count(DISTINCT {unit})"], counted)
    if plan.input.time:
        # A date in the future says nothing about how fresh the data is.
        past = "instant <= (extract(epoch FROM now()) + 86400) * 1000000"
        source = f"screened WHERE fault IS NULL AND {past} GROUP BY experiment"
        yield _part("span", "''", "''", ["min(instant)", "max(instant)"], source)
        yield _entries(f"screened WHERE fault IS NULL AND {past}")


def _entries(dated: str) -> str:
    """Each group's units by time, in the narrowest buckets of which there are not too many."""
    second = "CAST(floor(instant / 1000000) AS bigint)"
    seconds = f"(SELECT DISTINCT experiment, {second} AS moment FROM {dated}) AS seconds GROUP BY experiment"
    fitting = " ".join(
        f"WHEN count(DISTINCT floor(moment / {width / SECOND})) <= {_MOST_BUCKETS} THEN {width}"
        for width in WIDTHS
        if width <= DAY
    )
    widths = select(["experiment", f"CAST(CASE {fitting} ELSE {DAY} END AS bigint) AS width"], seconds)
    bucket = "CAST(floor(instant / width) AS bigint)"
    source = (
        f"(SELECT * FROM {dated}) AS dated JOIN ({widths}) AS widths USING (experiment) "
        f"GROUP BY experiment, grouped, width, {bucket}"
    )
    return _part("entries", f"CAST({bucket} AS text)", "grouped", ["count(*)", "width"], source)


def _centering(number: int, accumulator: Accumulator, among: str, units: Units) -> Iterator[tuple[str, str]]:
    """The steps that center each cell's values, each with its name.

    They take away the cell's least value first, and then the mean, so that nothing large is ever squared.
    Of column i, vi is the value, ai that anchor, di their difference, mi the mean and ci the centered value.
    """
    measure, keys = accumulator.measure, ["experiment", "arm", "segment"]
    segment = units.label(accumulator.segment_field) if accumulator.segment_field else "CAST('' AS text)"
    values = [f"{value} AS v{index}" for index, value in enumerate(units.columns(measure))]
    columns = [
        "experiment",
        "grouped AS arm",
        f"{segment} AS segment",
        *values,
        f"{units.unusable_text(measure)} AS unusable",
        *([f"{units.unclipped(measure)} AS unclipped"] if measure.metric.is_clipped else []),
    ]
    yield (
        f"values{number}",
        select(columns, f"screened WHERE fault IS NULL AND {among} AND {segment} IS NOT NULL"),
    )
    # Each covariate gets a second column, which says whether it is missing.
    covariates = range(len(measure.outcomes), len(values))
    columns = [
        *(f"v{i}" for i in range(len(values))),
        *(f"CAST(CAST(v{i} IS NULL AS integer) AS float8)" for i in covariates),
    ]
    window = f"WINDOW cell AS (PARTITION BY {', '.join(keys)})"
    anchored = [
        f"min({v}) OVER cell AS a{i}, {v} - min({v}) OVER cell AS d{i}" for i, v in enumerate(columns)
    ]
    source = f"values{number} WHERE {_has_outcomes(measure)}"
    if bucket_of := BUCKET_OF_VALUE[kind_of(measure.metric)]:
        bucketed = f"concat_ws(chr(10), arm, {bucket_of('v0')}) AS arm"
        yield (
            f"bucketed{number}",
            select(["experiment", bucketed, "segment", *columns[: len(values)]], source),
        )
        source = f"bucketed{number}"
    yield f"anchored{number}", select([*keys, *anchored], f"{source} {window}")
    centered = [
        f"coalesce(a{i} + avg(d{i}) OVER cell, 0) AS m{i}, coalesce(d{i} - avg(d{i}) OVER cell, 0) AS c{i}"
        for i in range(len(columns))
    ]
    yield f"centered{number}", select([*keys, *centered], f"anchored{number} {window}")


def _moments(number: int, accumulator: Accumulator) -> str:
    width = len(accumulator.measure.outcomes) + 2 * len(accumulator.measure.covariates)
    sums = (
        " * ".join(f"c{index}" for index in indices) for indices in products(width, accumulator.measure.order)
    )
    numbers = [
        "count(*)",
        *(f"min(m{index})" for index in range(width)),
        *(f"sum({product})" for product in sums),
    ]
    return _part(
        f"cells-{accumulator.table}",
        "segment",
        "arm",
        numbers,
        f"centered{number} GROUP BY experiment, segment, arm",
    )


def _excluded(number: int, accumulator: Accumulator) -> str:
    """Each group's units that lack an outcome. An example of an unusable value stands in for the segment."""
    source = f"values{number} WHERE NOT ({_has_outcomes(accumulator.measure)}) GROUP BY experiment, arm"
    numbers = ["count(*)", "count(unusable)"]
    return _part(f"excluded-{accumulator.table}", "coalesce(min(unusable), '')", "arm", numbers, source)


def _unclipped(number: int, accumulator: Accumulator) -> str:
    """The count, the mean and the squared deviations of the values on each side of the floor and the cap."""
    side = by_side("unclipped", accumulator.measure.metric, under=UNDER_FLOOR, within=WITHIN, over=OVER_CAP)
    sided = select(
        ["experiment", "segment", f"concat_ws(chr(10), arm, {side}) AS arm", "unclipped"],
        f"values{number} WHERE {_has_outcomes(accumulator.measure)}",
    )
    # Rounding could put the mean of values that all equal the cap above it.
    mean = "least(greatest(avg(unclipped), min(unclipped)), max(unclipped))"
    numbers = ["count(*)", mean, "var_pop(unclipped) * count(*)"]
    source = f"({sided}) AS sided GROUP BY experiment, segment, arm"
    return _part(f"unclipped-{accumulator.table}", "segment", "arm", numbers, source)


def _largest(number: int, accumulator: Accumulator) -> str:
    step = "bucketed" if BUCKET_OF_VALUE[kind_of(accumulator.measure.metric)] else "values"
    ranked = select(
        ["*", "row_number() OVER (PARTITION BY experiment, arm ORDER BY abs(v0) DESC, v0 DESC) AS place"],
        f"{step}{number} WHERE {_has_outcomes(accumulator.measure)}",
    )
    numbers = [f"coalesce(max(CASE WHEN place = {place + 1} THEN v0 END), 0)" for place in range(KEPT)]
    source = f"({ranked}) AS ranked WHERE place <= {KEPT} GROUP BY experiment, arm"
    return _part(f"largest-{accumulator.table}", "''", "arm", numbers, source)


def _has_outcomes(measure: Measure) -> str:
    return " AND ".join(f"v{index} IS NOT NULL" for index in range(len(measure.outcomes)))


def _part(kind: str, segment: str, name: str, numbers: list[str], source: str) -> str:
    """One branch of the final UNION. The mark after its numbers shows when an export has cut them short."""
    listed = f"array_to_string(CAST(ARRAY[{', '.join(numbers)}] AS float8[]), '_') || '_end' AS numbers"
    return select([f"'{kind}' AS kind, experiment, {segment} AS segment, {name} AS name", listed], source)
