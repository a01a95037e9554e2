"""From Nebraska's yearly bridge inspections to a policy for the decks.

The ratings are from the US National Bridge Inventory, public by way of
github.com/kaleoyster/actuarial-model-nbi. The file needs the columns bridge, year and deck (9 is
best). It holds no costs, so those below are made up: put in your own.
"""

import numpy as np
from case_study import run

import jaxmaint as jm

GRADES = ["9", "8", "7", "6", "5", "4 or worse"]
EDGES = [9.5, 8.5, 7.5, 6.5, 5.5, 4.5, -0.5]
UPKEEP = [0, 1, 3, 8, 20, 80]  # a year in each grade
OVERLAY, NEW_DECK = 60, 300


def deck(transition):
    """An overlay gains two grades, up to 8, and is too little for the worst decks."""
    grade = np.arange(len(GRADES))
    after = [grade, np.maximum(grade - 2, 1), 0 * grade]
    overlay = np.where((grade >= 2) & (grade < grade[-1]), OVERLAY, np.inf)
    return jm.ConditionBased(
        transition=transition,
        operating_cost=UPKEEP,
        action_cost=np.column_stack([0 * grade, overlay, np.full(len(grade), NEW_DECK)]),
        effect=np.eye(len(grade))[np.array(after)],
        discount=0.96,
        conditions=GRADES,
        actions=["nothing", "overlay", "new deck"],
    )


def main(path):
    columns = {"unit": "bridge", "time": "year", "condition": "deck"}
    fit = jm.estimate(path, **columns, bins=EDGES, conditions=GRADES, time_unit="years")
    print(fit)

    model = deck(fit.transition(period=1))
    best = jm.check(model)
    print(f"\nThe cheapest policy, with made-up costs:\n{best.rule}")
    late = jm.evaluate(model, ["nothing"] * (len(GRADES) - 1) + ["new deck"])
    print(f"It costs {best.solution.cost_rate:.2f} a year from new.")
    print(f"Waiting for the worst grade and then rebuilding costs {late.cost_rate:.2f}.")


if __name__ == "__main__":
    run(main, __doc__)
