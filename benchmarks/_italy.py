"""Partial against full pooling in eight Italian regions.

The folder holds the regional counts of the Dipartimento della Protezione Civile, and the populations and fatality
ratios of Imperial College's covid19model. The model's durations and priors are illustrative.
"""

from pathlib import Path

import arviz
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import compartmental as cm


def pooling(folder: Path) -> pd.DataFrame:
    names = ["Lombardia", "Emilia-Romagna", "Piemonte", "Veneto", "Marche", "Liguria", "Toscana", "Lazio"]
    facts = pd.read_csv(folder / "weighted_ifrs_italy.csv", index_col="state").loc[names]
    counts = pd.read_csv(folder / "dpc-covid19-ita-regioni.csv", index_col="data", parse_dates=True).to_period("D")
    deaths = counts.pivot(columns="denominazione_regione", values="deceduti")[names].diff()

    own_r = cm.per_stratum(region=dict(zip(names, cm.Parameter("own_r", shape=8), strict=True)))
    seeds = cm.per_stratum(region=dict(zip(names, cm.Parameter("seeds", shape=8), strict=True)))
    fatal = cm.per_stratum(region=facts["IFR"]) * cm.flow("onset").by("region")
    base = cm.library.seir().stratify(cm.Stratification("region", names, mixing=cm.Mixing(np.eye(8))))
    base = base.with_initial({"S": cm.per_stratum(region=facts["total_pop"]), "I": seeds})
    base = base.observe(deaths=fatal.delayed(cm.Gamma(shape=5, mean=18)))
    r0 = cm.Parameter("contact_rate", default=0.4) * cm.Parameter("infectious_days", default=5)

    priors = {"contact_rate": dist.Uniform(0.2, 2), "seeds": dist.LogNormal(3, 2), "r": dist.LogNormal(0, 0.5)}
    priors["k"] = dist.LogNormal(2, 1)
    pooled = {"spread": dist.HalfNormal(0.3), "own_r": lambda r, spread: dist.LogNormal(jnp.log(r), spread)}
    target = cm.NegativeBinomial("deaths", deaths[:"2020-04-03"], dispersion="k")

    fits, scores = {}, {}
    for name, r, more in (("partial", own_r, pooled), ("full", cm.Parameter("r"), {})):
        model = base.intervene(cm.Intervention("lockdown", reduction=1 - r / r0, flows="infection", start="2020-03-10"))
        fit = cm.calibrate(model, priors=priors | more, targets=[target], start="2020-02-01")
        fits[name] = fit.to_arviz()
        scores[name] = fit.forecast(end="2020-05-01").score(deaths.resample("W-FRI").sum()).mean()
    return arviz.compare(fits).join(pd.DataFrame(scores).T)
