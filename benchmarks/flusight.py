"""Forecasts a FluSight season as if in real time, with configs/flusight.yaml and the public `backtest`.

usage: python benchmarks/flusight.py DATA_DIR SEASON --output DIR

DATA_DIR holds the hub's locations.csv, target_vintages.parquet (vintage, date, location, value) and
FluSight-ensemble_SEASON.parquet, which gives the reference dates and locations. DIR gets one hub CSV for each reference
date. A run that is stopped goes on from DIR/.backtest.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
import yaml

import patchsim_bayes as pb

CONFIG = Path(__file__).parents[1] / "configs" / "flusight.yaml"
TOTAL, LEAD = "US", pd.Timedelta(days=7)


def study_for(data, config_path, locations, last_origin):
    config = yaml.safe_load(config_path.read_text())
    vintages = pd.read_parquet(data / "target_vintages.parquet")
    patches = pd.read_csv(data / "locations.csv", dtype={"location": str})
    known = (pd.to_datetime(vintages["vintage"]) <= last_origin) & vintages["location"].isin(patches["location"])
    if missing := set(locations) - {TOTAL, *patches["location"]}:
        sys.exit(f"locations.csv lacks {', '.join(sorted(missing))}.")
    config["PatchFile"]["file"], config["Observations"]["admissions"]["file"] = patches, vintages[known]
    return pb.load(config)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR")
    parser.add_argument("season", metavar="SEASON", help="such as 2024-25")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--config", type=Path, default=CONFIG, help="another config with the same stream")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    options = parser.parse_args()
    if not (ensemble := options.data / f"FluSight-ensemble_{options.season}.parquet").is_file():
        sys.exit(f"There is no {ensemble}.")
    tasks = pd.read_parquet(ensemble, columns=["reference_date", "location"]).astype(str).drop_duplicates()
    locations = tasks.groupby(pd.to_datetime(tasks["reference_date"]))["location"].agg(list)
    origins, work = locations.index - LEAD, options.output / ".backtest"
    study = study_for(options.data, options.config, tasks["location"], origins.max())
    backtest = study.backtest(work, origins=origins.date, scheduler=options.scheduler)
    print(backtest)
    written = 0
    for reference, wanted in locations.items():
        for path in work.glob(f"model-output/*/{reference:%Y-%m-%d}-*.csv"):
            rows = pd.read_csv(path, dtype=str)
            rows[rows["location"].isin(wanted)].to_csv(options.output / path.name, index=False)
            written += 1
    print(f"Wrote {written} of {len(locations)} files to {options.output}")
    sys.exit(written != len(locations))


if __name__ == "__main__":
    main()
