"""The model of Tuite, Fisman and Greer 2020 (doi:10.1503/cmaj.200476), with York University's copy of its inputs."""

from pathlib import Path

import numpy as np
import pandas as pd

import compartmental as cm


def ontario(folder: Path) -> cm.Model:
    table = pd.read_csv(folder / "strata32.csv")
    table["age"] = [f"{age}-{age + 4}" if age < 75 else "75+" for age in table["age"]]
    table = table.set_index(["age", "comorbidity"])
    contacts = pd.DataFrame(np.loadtxt(folder / "contacts32.csv", delimiter=","), table.index, table.index)
    ages, kinds = (table.index.unique(level) for level in range(2))

    def by_strata(column: str) -> pd.DataFrame:
        return table[column].unstack().loc[ages, kinds]

    def per_stratum(column: str) -> cm.Expression:
        return cm.per_stratum(age={age: cm.per_stratum(comorbidity=row) for age, row in by_strata(column).iterrows()})

    model = cm.library.covid22(
        by_strata("S"),
        preset="tuite",
        contacts=contacts,
        transmission=0.0282218197632275,
        severe_share=by_strata("p_severe").to_numpy(),
        icu_death_share=by_strata("cfr_icu").to_numpy(),
    )
    return model.with_initial({name: per_stratum(name) for name in "SBC"}).observe(
        infected=cm.flow("infection").cumulative() / table[["S", "B", "C"]].sum(axis=None),
        hospital=cm.compartment(["H", "H1", "H2"]),
        beds=cm.compartment("I"),
    )
