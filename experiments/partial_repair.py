"""The partial-repair paper, section 4: both tables."""

import jax
import numpy as np
from beside import compare, save_figure

import jaxmaint as jm

# N, discount, beta, gamma, delta0, epsilon, kappa, lambda, d10, d11, then the printed threshold
# and cost. The starred row has no bang-bang optimum.
CASE_A = [
    (1000, 0.9, 0.001, 2, 21, 0.99, 1000, 0.1, 20, 1021, 126, 1801),
    (1000, 0.9, 0.001, 10, 21, 0.99, 1000, 0.1, 20, 1021, 1, 48301),
    (50, 0.9, 0.001, 10, 21, 0.99, 1000, 0.1, 20, 1021, 32, 2398),
    (50, 0.995, 0.001, 10, 21, 0.99, 1000, 0.1, 20, 1021, 25, 54880),
    (50, 0.9999, 0.001, 10, 21, 0.99, 1000, 0.1, 20, 1021, 25, 2754000),
    (50, 0.9, 0.001, 20, 21, 0.99, 1000, 0.1, 20, 1021, 18, 2751),
    (50, 0.995, 0.001, 20, 21, 0.99, 1000, 0.1, 20, 1021, 15, 61531),
    (50, 0.9999, 0.001, 20, 21, 0.99, 1000, 0.1, 20, 1021, 14, 3083000),
    (50, 0.9, 1e-05, 10, 21, 0.99, 1000, 0.1, 20, 1021, 32, 2398),
    (50, 0.9, 0.001, 10, 21, 0.5, 1000, 0.1, 20, 1021, 47, 3911),
    (50, 0.9, 0.001, 10, 21, 0.99, 1000, 1, 20, 1021, 8, 4167),
    (50, 0.9, 0.001, 10, 21, 0.99, 100, 0.1, 20, 1021, 4, 544),
    (50, 0.9, 0.001, 10, 40, 0.99, 1000, 0.1, 40, 1041, 31, 2582),
    (50, 0.9, 10, 1, 21, 0.99, 1000, 0.1, 20, 1021, "*", 384),
]
# N, discount, beta, gamma, delta0, epsilon, kappa, then the printed threshold and cost.
CASE_B = [
    (50, 0.9, 1, 2.5, 100, 0.99, 0.2, 9, 385),
    (50, 0.9, 1, 2.5, 100, 0.99, 3, 5, 540),
    (50, 0.995, 1, 2.5, 100, 0.99, 3, 4, 11353),
    (50, 0.9999, 1, 2.5, 100, 0.99, 3, 4, 565987),
    (50, 0.9, 1, 2.5, 200, 0.99, 3, 11, 795),
    (50, 0.9, 1, 2.5, 500, 0.99, 3, None, 1172),
    (50, 0.9, 5, 2.5, 200, 0.99, 3, 5, 1315),
    (1000, 0.9, 1, 2.5, 100, 0.99, 3, 3, 724),
    (1000, 0.9, 1, 2.5, 500, 0.99, 3, 11, 1815),
    (1000, 0.9, 1, 25, 100, 0.99, 3, 2, 769),
    (1000, 0.9, 1, 25, 500, 0.99, 3, 6, 2075),
    (1000, 0.9, 1, 2.5, 500, 0.5, 3, 6, 5370),
]
STARRED = CASE_A[-1]


def with_costs(last, discount, gamma, epsilon, r0, cost_of):
    """The paper's model, where `cost_of(i, a)` is the cost of improving condition i by a steps."""
    i, j = np.indices((last + 1, last + 1))
    reach = np.minimum((i + 1) / (j + 1), 1) ** epsilon
    return jm.PartialRepair(
        transition=reach - np.pad(reach[:, 1:], ((0, 0), (0, 1))),
        operating_cost=r0 + gamma * np.arange(last + 1),
        repair_cost=cost_of(i, np.maximum(i - j, 0)),
        discount=discount,
    )


def case_a(last, discount, beta, gamma, delta0, epsilon, kappa, lam, d10, d11, r0=2):
    def cost_of(i, a):
        general = kappa * (a / np.maximum(i - 1, 1)) ** beta + delta0 * i**lam
        return np.select([i == 0, i == 1], [0, np.where(a, d11, d10)], general)

    return with_costs(last, discount, gamma, epsilon, r0, cost_of)


def case_b(last, discount, beta, gamma, delta0, epsilon, kappa, r0=2):
    def cost_of(i, a):
        return beta * i + (a > 0) * (kappa * np.sqrt(i * a) + delta0)

    return with_costs(last, discount, gamma, epsilon, r0, cost_of)


def summary(model):
    """The threshold as the paper prints it, and the cost."""
    solution = jm.solve(model)
    policy = np.asarray(solution.policy)
    repaired = np.flatnonzero(policy < np.arange(len(policy)))
    threshold = "*" if policy[repaired].any() else repaired[0] if len(repaired) else None
    return threshold, float(solution.cost)


def main():
    for case, table in ((case_a, CASE_A), (case_b, CASE_B)):
        rows = []
        for *inputs, printed_threshold, printed in table:
            threshold, cost = summary(case(*inputs))
            as_stated = summary(case(*inputs, r0=10))[1]
            ours = f"{threshold}, {cost:.1f} ({printed / cost - 1:+.2%}; r0 = 10: {as_stated:.1f})"
            rows.append((" ".join(map(str, inputs)), f"{printed_threshold}, {printed}", ours))
        compare(f"Case ({case.__name__[-1]}): threshold and cost, with r0 = 2", rows)

    starred = case_a(*STARRED[:-2])
    found = np.arange(51)
    amounts, printed = found - np.asarray(jm.solve(starred).policy), 29 * found // 50
    compare(
        "The starred row",
        [
            ("repair amounts from condition 40", printed[40:], amounts[40:]),
            ("largest difference from 29i/50, rounded down", 0, np.abs(amounts - printed).max()),
            (
                "extra cost of the best bang-bang policy",
                "-",
                f"{jm.bang_bang(starred).extra_cost:.1f}",
            ),
        ],
    )
    save_figure("partial-repair-starred", starred)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
