"""cuped-stream sql"""

import argparse

from cuped_stream.cli.options import add_config, load_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("--table", required=True, metavar="NAME", help="such as analytics.units")
    parser.add_argument(
        "--dialect", required=True, type=str.lower, choices=["duckdb", "postgresql", "postgres"]
    )


def main(args: argparse.Namespace) -> None:
    from cuped_stream.plan import Plan
    from cuped_stream.sql.dialects import DuckDB, PostgreSQL
    from cuped_stream.sql.query import folding_query

    dialect = DuckDB() if args.dialect == "duckdb" else PostgreSQL()
    print(folding_query(Plan(load_config(args)), args.table, dialect))
