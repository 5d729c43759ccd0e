"""Model error, and filters that follow hidden states and changing parameters through noisy observations."""

from compartmental.filters._ensemble import EnsembleKalmanFilter
from compartmental.filters._estimate import Estimate
from compartmental.filters._extended import ExtendedKalmanFilter
from compartmental.filters._filter import Filter, Filtered
from compartmental.filters._noise import ColouredNoise, Drift, PositiveNoise, WhiteNoise
from compartmental.filters._noisy_model import NoisyModel
from compartmental.filters._particles import ParticleFilter
from compartmental.filters._state_space import StateSpace

__all__ = [
    "ColouredNoise",
    "Drift",
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "Filter",
    "Filtered",
    "NoisyModel",
    "ParticleFilter",
    "PositiveNoise",
    "StateSpace",
    "WhiteNoise",
]
