"""Real data, from the folder named by DCDP_DATA, or else downloaded once into a cache.

The paper's three files are as its authors prepared them (github.com/MountLee/DCDP).
"""

import json
import os
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd

AUTHORS = "https://raw.githubusercontent.com/MountLee/DCDP/HEAD/real_data/"


def folder():
    """The folder of data files."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dcdp_jax"
    return Path(os.environ.get("DCDP_DATA") or cache)


def paper_file(name):
    """One of the paper's CSV files, as a frame."""
    path = folder() / name
    if not path.exists():
        if os.environ.get("DCDP_DATA"):
            raise SystemExit(f"{name} is not in DCDP_DATA. Add it, or unset that to download it.")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with urllib.request.urlopen(AUTHORS + name, timeout=60) as response:
                path.with_suffix(".part").write_bytes(response.read())
        except OSError as error:
            raise SystemExit(
                f"Could not download {AUTHORS}{name} ({error}). "
                "Put the file in a folder and name that folder in DCDP_DATA."
            ) from error
        path.with_suffix(".part").replace(path)
    return pd.read_csv(path)


def acgh():
    """Copy-number profiles of 43 bladder tumours (Stransky et al., 2006)."""
    return paper_file("ACGH.csv")


def djia():
    """Weekly log returns of 29 Dow Jones stocks (the R package ecp)."""
    frame = paper_file("DJIA.csv")
    return frame.set_index(pd.to_datetime(frame["time"])).drop(columns=["ix", "time"])


def fred():
    """Monthly US series with gaps (McCracken and Ng, 2016): predictors, and industrial output."""
    frame = paper_file("FRED.csv")
    frame = frame.set_index(pd.to_datetime(frame["date"])).drop(columns="date")
    return frame.drop(columns="INDPRO"), frame["INDPRO"]


def turing():
    """Name, values and the annotators' marks of each Turing Change Point Dataset series found."""
    index = folder() / "tcpd" / "annotations.json"
    for name, marks in json.loads(index.read_text("utf-8")).items() if index.exists() else ():
        if (path := index.with_name(f"{name}.json")).exists():
            columns = [column["raw"] for column in json.loads(path.read_text("utf-8"))["series"]]
            yield name, np.array(columns, dtype=float).T, marks


def tennessee_eastman():
    """Name and values of each Tennessee Eastman run found."""
    for path in sorted(folder().glob("tennessee_eastman/d*_te.dat")):
        yield path.stem, np.loadtxt(path)


def labelled_runs(name):
    """Name, values and each row's segment, as its publishers labelled it, for a folder of runs."""
    for path in sorted((folder() / name).glob("*.csv")):
        frame = pd.read_csv(path)
        yield path.stem, frame.drop(columns="segment"), frame["segment"].to_numpy()


def server_metrics():
    """Name and frame of each series found from the Numenta Anomaly Benchmark."""
    for path in sorted((folder() / "nab").glob("*.csv")):
        yield path.stem, pd.read_csv(path, index_col="timestamp", parse_dates=True)


def array(name):
    """A NumPy file of the folder, or None if it is not there."""
    path = folder() / name
    return np.load(path) if path.exists() else None


def gdp_growth():
    """Quarterly growth of US real GDP, 1959 to 2009, from statsmodels' macrodata."""
    from statsmodels.datasets import macrodata

    frame = macrodata.load_pandas().data
    quarters = pd.period_range("1959Q1", periods=len(frame), freq="Q")
    return np.log(frame["realgdp"]).set_axis(quarters).diff().dropna()
