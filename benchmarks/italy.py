"""Partial against full pooling in eight Italian regions: `python -m benchmarks.italy FOLDER`.

FOLDER holds the regional counts of the Dipartimento della Protezione Civile, and the populations and fatality ratios of
Imperial College's covid19model. The model's durations and priors are illustrative.
"""

import sys
from pathlib import Path

import arviz
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import compartmental as cm

REGIONS = ["Lombardia", "Emilia-Romagna", "Piemonte", "Veneto", "Marche", "Liguria", "Toscana", "Lazio"]


def pooling(folder: Path) -> tuple[pd.DataFrame, dict[str, cm.Forecast], pd.DataFrame]:
    """The models compared by LOO, their forecasts, and the weekly deaths that came."""
    facts = pd.read_csv(folder / "weighted_ifrs_italy.csv", index_col="state").loc[REGIONS]
    counts = pd.read_csv(folder / "dpc-covid19-ita-regioni.csv", index_col="data", parse_dates=True).to_period("D")
    deaths = counts.pivot(columns="denominazione_regione", values="deceduti")[REGIONS].diff()

    def by_region(values: object) -> cm.Expression:
        return cm.per_stratum(region={region: values[row] for row, region in enumerate(REGIONS)})

    def fitted(later_r: object, **priors: object) -> cm.Fit:
        r = by_region([cm.piecewise(["2020-03-10"], [cm.Parameter("r0"), each]) for each in later_r])
        people = {"S": by_region(facts["total_pop"].array), "I": by_region(cm.Parameter("seeds", shape=8))}
        regions = cm.Stratification("region", REGIONS, mixing=cm.Mixing(np.eye(8)))
        compartments = [cm.Compartment("S"), cm.Compartment("E"), cm.Compartment("I", infectiousness=1), cm.Compartment("R")]
        flows = [
            cm.Infection("infection", "S", "E", r / 4),
            cm.Transition("onset", "E", "I", mean_days=3),
            cm.Transition("recovery", "I", "R", mean_days=4),
        ]
        fatal = by_region(facts["IFR"].array) * cm.flow("onset").by("region")
        model = cm.Model(compartments, flows, origin="2020-02-01").stratify(regions).with_initial(people)
        model = model.observe(deaths=fatal.delayed(cm.Gamma(shape=5, mean=18)))
        priors |= {"r0": dist.Uniform(1.5, 6), "seeds": dist.LogNormal(3, 2), "k": dist.LogNormal(2, 1)}
        target = cm.NegativeBinomial("deaths", deaths[:"2020-04-03"], dispersion="k")
        return cm.calibrate(model, priors=priors | {"r": dist.LogNormal(0, 0.5)}, targets=[target], progress=False)

    own_r = {"spread": dist.HalfNormal(0.3), "own_r": lambda r, spread: dist.LogNormal(jnp.log(r), spread)}
    fits = {"partial": fitted([cm.Parameter("own_r", shape=8)[row] for row in range(8)], **own_r), "full": fitted([cm.Parameter("r")] * 8)}
    for fit in fits.values(): print(fit)
    loo = arviz.compare({name: fit.to_arviz() for name, fit in fits.items()})
    forecasts = {name: fit.forecast(end="2020-05-01").totals("W-FRI") for name, fit in fits.items()}
    return loo, forecasts, deaths.resample("W-FRI").sum(), fits
