"""Kurt and Kharoufeh (2010), section 5: the four examples and Figures 1 to 5."""

import jax
import numpy as np
from beside import compare, save_figure

import jaxmaint as jm

EXAMPLES = {
    1: dict(repair_cost=800, replacement_cost=5000),
    2: dict(repair_cost=800, replacement_cost=3000),
    3: dict(repair_cost=600, replacement_cost=3000),
    4: dict(repair_cost=500, replacement_cost=2000, discount=0.9),
}


def example(number):
    return jm.example("limited-repairs").replace(**EXAMPLES[number])


def main():
    checks = {number: jm.check(example(number)) for number in EXAMPLES}
    policy = {number: np.asarray(found.solution.policy) for number, found in checks.items()}
    first, fourth = checks[1], checks[4]
    assumptions = ("Assumption 1", "Assumption 2", "Assumption 3", "Condition (8)")
    unused = sorted({n for n, _ in first.structure["unreachable"]})
    never_reached = [
        n for n in unused if all([n, i] in first.structure["unreachable"] for i in range(10))
    ]
    compare(
        "The paper prints figures and no costs, so its words are compared",
        [
            (
                "1: Assumptions 1 to 3 and (8) hold",
                True,
                all(first.conditions[a].holds for a in assumptions),
            ),
            ("1: three regions", True, first.structure["threshold_policy"]),
            (
                "1: waits in condition 5 up to this many repairs",
                3,
                np.flatnonzero(policy[1][:, 5] == 0).max(),
            ),
            ("1: repairs used", 7, first.structure["replace_after_repairs"]),
            ("1: repair counts never reached (Figure 2)", [8, 9], never_reached),
            ("2: replaces wherever example 1 does", True, (policy[2][policy[1] == 2] == 2).all()),
            ("3: waits only where example 1 does", True, (policy[1][policy[3] == 0] == 0).all()),
            ("4: (8) holds", False, fourth.conditions["Condition (8)"].holds),
            ("4: the limits are monotone", False, fourth.structure["monotone_limits"]),
            (
                "4: replaces only at (repairs, condition)",
                [[9, 9]],
                np.argwhere(policy[4] == 2).tolist(),
            ),
        ],
    )
    for number, found in checks.items():
        print(f"\nExample {number}: cost {found.solution.cost:,.2f}\n{found.rule}")
        save_figure(f"limited-repairs-{number}", example(number))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
