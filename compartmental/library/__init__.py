"""Ready-made models. Their parameters' defaults are illustrative."""

from compartmental.library._covid22 import covid22
from compartmental.library._covid22_flows import COVID22_INFECTED, COVID22_MOBILE
from compartmental.library._covid22_parameters import covid22_parameters
from compartmental.library._measles import measles
from compartmental.library._simple import age_structured, host_vector, seir, seirs, sir

__all__ = [
    "COVID22_INFECTED",
    "COVID22_MOBILE",
    "age_structured",
    "covid22",
    "covid22_parameters",
    "host_vector",
    "measles",
    "seir",
    "seirs",
    "sir",
]
