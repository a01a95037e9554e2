"""L'Ecuyer and Haurie, section 6: the example, by the default method and by their own."""

import jax
from beside import compare, save_figure

import jaxmaint as jm

PRINTED_AGE_LIMIT, PRINTED_COST = 6.7058, 56.365


def main():
    model = jm.example("repair-limit")
    found = jm.check(model)
    constants = found.structure["condition_1_constants"]
    printed = {"b": 0.6833, "U": 48.5, "h": 153.14, "L": 20}
    compare(
        "The constants of Condition 1",
        [(name, said, f"{constants[name]:.5g}") for name, said in printed.items()],
    )
    second = found.conditions["Condition 2"]
    compare("Condition 2", [("holds", True, f"{second.holds}. {second.violation}")])
    best, iterated = found.solution, jm.solve(model, method="value-iteration")
    as_printed = jm.evaluate(model, {"age_limit": PRINTED_AGE_LIMIT})
    bounds = iterated.trace
    compare(
        "The solution",
        [
            ("age limit", PRINTED_AGE_LIMIT, f"{best.age_limit:.6f}"),
            ("age limit, by value iteration", PRINTED_AGE_LIMIT, f"{iterated.age_limit:.6f}"),
            ("V(0)", PRINTED_COST, f"{best.cost:.6f}"),
            ("V(0), by value iteration", PRINTED_COST, f"{iterated.cost:.6f}"),
            ("W less its lower bound", 0.00023, f"{bounds.value[0] - bounds.lower[0]:.5f}"),
            ("its upper bound less W", 0.00009, f"{bounds.upper[0] - bounds.value[0]:.5f}"),
            ("V(0) at the printed age limit", PRINTED_COST, f"{as_printed.cost:.6f}"),
        ],
    )
    print(f"\nThe printed policy costs {as_printed.cost - best.cost:.4f} more than the optimum.")
    print("Figure 1: the repair limit")
    save_figure("repair-limit", model)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
