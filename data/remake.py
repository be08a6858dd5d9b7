"""Write carrier_simulated.csv again: python data/remake.py"""

from pathlib import Path

import numpy as np

from itokit import files, filtering

here = Path(__file__).resolve().parent
carrier = files.load(here.parent / "examples" / "models" / "carrier.toml")
log = filtering.simulate_log(carrier.model, carrier.sensors, carrier.prior, np.arange(600) / 10, seed=1)
text = log.to_csv(float_format="%.4f", lineterminator="\n")
(here / "carrier_simulated.csv").write_text("# Simulated data from examples/models/carrier.toml\n" + text)
