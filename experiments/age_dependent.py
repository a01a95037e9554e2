"""Benyamini and Yechiali: the examples of sections 3 to 6."""

import jax
import numpy as np
from beside import compare, save_figure

import jaxmaint as jm

# The paper's tables have a row for each condition, and leave out worn units of age 0.
PRINTED_VALUES = {
    0: "85.2 90.2 90.2 90.2 90.2 | 92.4 92.6 92.8 93.0 | 94.6 95.0 95.4 95.8 | "
    "96.8 97.4 98.0 98.6 | 99.0 99.8 100.6 101.4",
    2: "70.4 72.6 75.4 75.4 75.4 | 75.3 77.8 78.0 78.2 | 79.8 80.2 80.6 81.0 | "
    "82.0 82.6 83.2 83.8 | 84.2 85.0 85.8 86.6",
    5: "68.3 70.2 71.6 72.5 73.3 | 72.9 74.8 75.9 76.1 | 77.7 78.1 78.5 78.9 | "
    "79.9 80.5 81.1 81.7 | 82.1 82.9 83.7 84.5",
}
PRINTED_POLICY = ["R R R R R B", "R R R R B", "C1 C1 R R B", "C1 C1 C1 R B", "B B B B B"]


def section_3(discount):
    """Section 4's model with the operating costs and the wear held at their values for age 0."""
    return jm.example("age-dependent").replace(operating_growth=0, survival=1, discount=discount)


def section_6():
    age, condition = np.indices((6, 5))
    repair = np.zeros((5, 5))
    repair[1:4, :3] = [[17, 0, 0], [18, 7, 0], [20, 9, 7]]
    worn = [0.1, 0.2, 0.4, 0.15, 0.15]
    wear = [[0.1, 0.7, 0.1, 0.05, 0.05], [0.1, 0.6, 0.2, 0.05, 0.05], worn, worn, [0, 0, 0, 0, 1]]
    return jm.AgeDependent(
        transition=[wear] * 6,
        operating_cost=np.array([1, 1, 4, 6, 0]) + 0.25 * condition * age,
        replacement_cost=[[36, 36, 37, 37, 40]] * 6,
        repair_cost=[repair] * 6,
        discount=0.9,
    )


def as_printed(table, spell):
    return [" ".join(map(spell, np.asarray(table)[min(i, 1) :, i])) for i in range(5)]


def main():
    printed = {0.55: True, 0.6: False, 0.65: True, 0.733: True, 0.734: False, 0.735: True}
    compare(
        "Section 3: is the best policy a control-limit policy?",
        [
            (f"discount {discount}", said, jm.check(section_3(discount)).structure["control_limit"])
            for discount, said in printed.items()
        ],
    )

    model = jm.example("age-dependent")
    trace = jm.solve(model, method="control-limit").trace
    print(f"\nSections 4 and 5: the algorithm\n{trace}")
    limits = {0: (4, 0, 0, 0, 0), 2: (4, 2, 0, 0, 0), 4: (4, 2, 2, 0, 0), 5: (4, 2, 2, 1, 0)}
    costs = {0: 85.2, 1: 82.1, 2: 70.4, 5: 68.3}
    compare(
        "Its policies and costs",
        [(f"d{n}", said, trace[n].limits) for n, said in limits.items()]
        + [(f"v{n}(0,0)", said, f"{trace[n].cost:.1f}") for n, said in costs.items()],
    )
    for n, table in PRINTED_VALUES.items():
        value = jm.evaluate(model, np.arange(5) >= np.array(trace[n].limits)[:, None]).value
        rows = (
            [f"condition {i}" for i in range(5)],
            table.split(" | "),
            as_printed(value, "{:.1f}".format),
        )
        compare(f"v{n}, by age", zip(*rows, strict=True))
    save_figure("age-dependent-4", model)

    found = jm.check(section_6())
    letters = as_printed(found.solution.policy, lambda a: "RB"[a] if a < 2 else f"C{a - 2}")
    compare(
        "Section 6: R waits, C repairs, B replaces",
        [
            *((f"condition {i}", said, letters[i]) for i, said in enumerate(PRINTED_POLICY)),
            *(
                (f"6.{n} holds", n not in (6, 8), found.conditions[f"Condition 6.{n}"].holds)
                for n in range(1, 9)
            ),
            ("three-way control limit", False, found.structure["three_way"]),
        ],
    )
    save_figure("age-dependent-6", section_6())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
