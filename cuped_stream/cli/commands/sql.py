"""cuped-stream sql: print a query that folds a warehouse table."""

import argparse

from cuped_stream.cli.inputs.config import load_config
from cuped_stream.plan import Plan
from cuped_stream.sql.dialects import DuckDB, PostgreSQL
from cuped_stream.sql.query import folding_query


def main(args: argparse.Namespace) -> None:
    dialect = DuckDB() if args.dialect == "duckdb" else PostgreSQL()
    config = load_config(args)
    config._require_experiments()
    print(folding_query(Plan(config), args.table, dialect))
