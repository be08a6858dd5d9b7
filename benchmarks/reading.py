"""Reading long simulated logs, against pandas.read_csv."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas
from common import best_times, in_new_process, on_all_processors, report

from itokit import files

ROWS = 1_000_000


def memory(code):
    """Return the peak memory, in MB, that some code adds to a new process."""
    before = "import pandas\nprint(int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024)"
    start, peak = in_new_process(f"{before}\n{code}")
    return peak - start


@on_all_processors()
def unpinned_times(path, options):
    """Time both in a new process, as pandas counts its processors only once."""
    jobs = f"lambda: files.read_log({path!r}), lambda: pandas.read_csv({path!r}, **{options})"
    return in_new_process(f"import pandas\nprint(*best_times({jobs}, repeats=9))")[:2]


def run():
    values = pandas.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 4)), columns=list("abcd"))
    seconds, dates = np.arange(ROWS) / 100, pandas.date_range("2024-01-01", periods=ROWS, freq="s")
    kinds = {
        "six digits": (values.round(5).set_index(seconds), {}),
        "all digits": (values.set_index(seconds), {}),
        "dates, which pandas parses too": (values.round(5).set_index(dates), {"parse_dates": [0]}),
        "dates, which pandas leaves as text": (values.round(5).set_index(dates), {}),
        "nanoseconds since 1970": (values.round(5).set_index(17 * 10**17 + 10**7 * np.arange(ROWS)), {}),
        "decimal commas and blanks": (
            values.round(5).where(values > -1).set_index(seconds),
            {"sep": ";", "decimal": ","},
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "log.csv"))
        for kind, (frame, options) in kinds.items():
            frame.rename_axis("time").to_csv(path, sep=options.get("sep", ","), decimal=options.get("decimal", "."))
            jobs = partial(files.read_log, path), partial(pandas.read_csv, path, **options)
            ours, theirs = best_times(*jobs, repeats=9)
            report(f"{kind}: time ({ours:.2f} s), over pandas' ({theirs:.2f} s)", ours / theirs, "x", most=2)
            ours, theirs = unpinned_times(path, options)
            report(f"{kind}: where pandas may use threads ({theirs:.2f} s)", ours / theirs, "x", most=2)
            ours, theirs = memory(f"files.read_log({path!r})"), memory(f"pandas.read_csv({path!r}, **{options})")
            report(f"{kind}: memory ({ours:.0f} MB), over pandas' ({theirs:.0f} MB)", ours / theirs, "x", most=3)
        with open(path, "w") as stream:
            stream.write("time," + ",".join(f"c{column}" for column in range(29)) + "\n")
            stream.writelines(f"{row}{',1.23456' * 29}\n" for row in range(ROWS))
        size = Path(path).stat().st_size / 2**20
        report(
            f"peak memory for 3e7 cells in {size:.0f} MiB",
            *in_new_process(f"files.read_log({path!r})"),
            "MB",
            most=1000,
        )
