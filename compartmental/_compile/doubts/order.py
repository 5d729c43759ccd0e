"""Doubts about the order of declaring."""

import itertools

from compartmental._compile.doubts.evidence import AGE, Evidence, Messages, is_zero
from compartmental._declare.movements import Ageing, Travel
from compartmental._declare.strata import in_order_of_age
from compartmental._declare.stratification import Overwrite


def _adjustments_lost(model: Evidence) -> Messages:
    for placed in model.declaration.flows:
        name, own = placed.flow.name, [edges for edges in model.edges if edges.flow is placed.flow]
        adjusters = [
            each
            for each in model.stratifications
            if each.adjust.get(name)
            and any(model.divides(end, each) for edges in own for end in (edges.source, edges.destination))
        ]
        missed = [each for each in adjusters if each in model.stratifications[: placed.first_adjuster]]
        for each in missed:
            yield (
                f"flow '{name}' was added after stratification '{each.name}', so it misses the adjustments that the "
                "earlier flow of that name has. Add it before stratifying, or give it a name of its own."
            )
        for earlier, later in itertools.combinations([each for each in adjusters if each not in missed], 2):
            overwrites = [each for each in later.adjust[name].values() if isinstance(each, Overwrite)]
            if any(not is_zero(each) and earlier.name not in each.rate.dims for each in overwrites):
                yield (
                    f"stratification '{later.name}' overwrites '{name}', which discards the adjustments by "
                    f"{earlier.name} there. To keep them, stratify by {later.name} first. To discard them, give the "
                    f"Overwrite a rate that goes per_stratum({earlier.name}=...)."
                )


def _ages_out_of_order(model: Evidence) -> Messages:
    for each in model.stratifications:
        matrices = [layer.matrix for layer in each._layers]
        matrices += [flow.routes for flow in each.flows if isinstance(flow, Travel)]  # type: ignore[misc]
        by_position = any(getattr(matrix, "labels", ()) is None for matrix in matrices)
        if by_position and AGE.match(each.name) and in_order_of_age(each.strata) not in (None, list(each.strata)):
            yield (
                f"stratification '{each.name}': a matrix without labels is taken in the order {', '.join(each.strata)}"
                ", which is not that of age. List the strata from youngest to oldest, or give a labelled DataFrame."
            )
        is_alphabetical = list(each.strata) == sorted(each.strata) and not in_order_of_age(each.strata)
        for flow in each.flows:
            if is_alphabetical and isinstance(flow, Ageing) and tuple(flow.widths) != each.strata[:-1]:
                yield (
                    f"flow '{flow.name}': people age in the order {', '.join(each.strata)}, but `years` has another. "
                    "List both from youngest to oldest."
                )


CHECKS = (_adjustments_lost, _ages_out_of_order)
