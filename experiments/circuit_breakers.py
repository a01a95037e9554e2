"""From the lifetimes of circuit breakers to the age at which to replace one.

The lifetimes are public in RTE's ReLife, github.com/rte-france/relife (Apache-2.0). The file needs
the columns time, event (1 for a failure) and entry (the age when watching began). The costs are
illustrative.
"""

from case_study import run

import jaxmaint as jm

RELIFE_AGES = {890: 20.9186, 90: 41.6086}  # by failure cost
PRACTICE = 30


def main(path):
    columns = {"time": "time", "event": "event", "entry": "entry"}
    fits = [jm.estimate_hazard(path, family, **columns) for family in ("weibull", "gompertz")]
    fit = max(fits, key=lambda fit: fit.log_likelihood)
    print(fit)
    print("Log-likelihoods: " + ", ".join(f"{f.family} {f.log_likelihood:.1f}" for f in fits))

    model = jm.RepairLimit(
        hazard=fit.hazard, replacement_cost=10, failure_cost=90, discount_rate=0.04
    )
    print("\nWith a replacement cost of 10 and a discount rate of 0.04:")
    for cost, theirs in RELIFE_AGES.items():
        age = jm.solve(model.replace(failure_cost=cost)).age_limit
        print(f"  if a failure costs {cost} more, replace at age {age:.4f} (ReLife: {theirs})")

    implied = jm.calibrate(model, targets={"age_limit": PRACTICE}, free=["failure_cost"])
    cost = implied.parameters["failure_cost"]
    print(f"Replacing at age {PRACTICE} is best if a failure costs {cost:.1f} more.")


if __name__ == "__main__":
    run(main, __doc__)
