"""From Madison Metro's bus records to the costs that its mechanic acted on, and a policy.

The records are those of Rust (1987), public at github.com/OpenSourceEconomics/zurcher-data (MIT).
The file needs a row for each bus and month, with the columns group, period (0 in a bus's first
month), state (mileage since replacement, in steps of 5,000), increment (steps since the month
before) and decision (keep or replace).
"""

import pandas as pd
from case_study import run

import jaxmaint as jm

COLUMNS = ["group", "period", "state", "increment", "decision"]


def read(path):
    try:
        return pd.read_csv(path, usecols=COLUMNS).query("group == 4 and period > 0")
    except (OSError, ValueError) as error:
        raise jm.ModelError(f"{path}: {error}") from None


def main(path):
    records = read(path)
    steps = records["increment"].value_counts(normalize=True)
    model = jm.example("bus-engine").replace(p0=steps[0], p1=steps[1], RC=2, theta=10)
    columns = {"condition": "state", "action": "decision"}
    fit = jm.calibrate(model, records, free=["RC", "theta"], columns=columns, covariance="outer")
    print(fit)
    print("Rust's Tables VIII and IX: RC 10.0750 (1.582), theta 2.2930 (0.639), -163.584")

    print("\nThe cheapest policy at these costs, were there no noise in the decisions:")
    print(jm.check(fit.model).rule)

    half = (records["decision"] == "replace").mean() / 2
    dearer = jm.calibrate(fit.model, targets={"share.replace": half}, free=["RC"])
    print(f"\nEngines would be replaced in {half:.2%} of months, half the recorded share,")
    print(f"at a replacement cost of {dearer.parameters['RC']:.2f}.")


if __name__ == "__main__":
    run(main, __doc__)
