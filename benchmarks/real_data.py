"""The two public data sets. Their terms are unknown, so they are not in the repository.

hillstrom.csv: Kevin Hillstrom's MineThatData E-Mail Challenge (2008).
CDNOW_master.txt: Peter Fader and Bruce Hardie's CDNOW purchases.
"""

from pathlib import Path

import pandas as pd

CDNOW_SPLIT = pd.Timestamp("1997-10-01")


def hillstrom_spend(folder: Path) -> pd.DataFrame:
    rows = pd.read_csv(folder / "hillstrom.csv")
    return pd.DataFrame({"spend": rows["spend"], "before": rows["history"]})


def cdnow_purchases(folder: Path) -> pd.DataFrame:
    names = ["customer", "time", "discs", "dollars"]
    rows = pd.read_csv(folder / "CDNOW_master.txt", sep=r"\s+", header=0, names=names)
    return rows.assign(time=pd.to_datetime(rows["time"].astype(str), format="%Y%m%d")).sort_values(
        "time", kind="stable"
    )


def cdnow_spend(folder: Path) -> pd.DataFrame:
    """Each customer's spend from October 1997 on, and before."""
    rows = cdnow_purchases(folder)
    is_after = rows["time"] >= CDNOW_SPLIT
    split = pd.DataFrame({"spend": rows["dollars"] * is_after, "before": rows["dollars"] * ~is_after})
    return split.groupby(rows["customer"]).sum()
