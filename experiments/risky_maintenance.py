"""Su, Wu and Chang (2000), section 5.2: the satellite, by their linear program."""

import jax
from beside import compare, save_figure

import jaxmaint as jm

PRINTED_POLICY = [0, 0, 0, 3, 3, 2, 2, 0]
PRINTED_VALUE = [9664.68, 9686.72, 9742.18, 9804.74, 9830.42, 9850.70, 9850.70, 10000]


def main():
    model = jm.example("risky-maintenance")
    best = jm.solve(model, method="linear-programming")
    compare(
        "Table 2: action and cost, with the states numbered from 1 as in the paper",
        [
            (
                f"state {i + 1}",
                f"{PRINTED_POLICY[i]}, {said:.2f}",
                f"{best.policy[i]}, {best.value[i]:.2f}",
            )
            for i, said in enumerate(PRINTED_VALUE)
        ],
    )
    price, chance = model.parameters["action3.cost"], model.parameters["action3.success"]
    at_most = price + chance * PRINTED_VALUE[2] + (1 - chance) * PRINTED_VALUE[-1]
    print(f"\nOn the paper's own values, action 3 costs at most {at_most:.2f} in any state,")
    print(f"which is below the {PRINTED_VALUE[5]:.2f} that it prints for action 2.")
    print(f"The printed policy costs {jm.evaluate(model, PRINTED_POLICY).cost:.2f} from new.")
    save_figure("risky-maintenance", model)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
