"""How often the warnings about weights and strata fire, and how the intervals fare."""

import warnings

import pandas as pd
from reporting import percent, write

import jaxgps
from jaxgps import simulation

DATASETS = 500
EXPOSURE = "t ~ " + " + ".join(f"z{j}" for j in range(1, 11))


def one(scenario: simulation.Scenario, dataset: int) -> dict[str, float]:
    data = simulation.draw(scenario, dataset=dataset)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxgps.JaxgpsWarning)
        fit = jaxgps.fit(data, "y ~ t", EXPOSURE, method="weighted", check=False)
        lower, upper = fit.conf_int().loc["t"]
        weighted = len(caught)
        jaxgps.fit(data, "y ~ t", EXPOSURE, check=False)
    return {
        "weighted fit warns": weighted > 0,
        "its coverage": lower <= scenario.beta1 <= upper,
        "default fit warns": len(caught) > weighted,
    }


def main() -> None:
    rows = []
    for n in (500, 2000):
        for r2 in (0.05, 0.1, 0.2, 0.4, 0.6, 0.8):
            found = pd.DataFrame(one(simulation.Scenario(n, r2), i) for i in range(DATASETS))
            rows.append({"n": str(n), "R²": r2, **found.mean().map(percent)})
    write("warnings", pd.DataFrame(rows), f"{DATASETS} data sets a row, on the paper's design.")


if __name__ == "__main__":
    main()
