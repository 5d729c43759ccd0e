"""Samplers, which know only a log density.

The default sampler is built for posteriors with curved ridges and several modes, whose density is cheapest in batches.

1. `search` climbs by BFGS from many draws of the priors, and groups the ends into peaks.
2. Each peak starts a region with a `preconditioner`: a polynomial shear and a linear map, a small transport map in the
   sense of Parno and Marzouk (2018), under which the region looks like a standard normal.
3. The `chains` advance in lock step by three `moves`. One is a path of isokinetic Hamiltonian dynamics, as in adjusted
   microcanonical Monte Carlo (blackjax has it as `adjusted_mclmc`). One stretches a chain's distance from the centre,
   which reaches heavy tails. One jumps to the matching place in another region, which carries chains between modes in
   proportion to their mass.
4. In `warm_up`, `adaptation` refits the preconditioners to what the chains have seen. Then all is frozen.
5. `masses` weighs each of the `modes` by bridge sampling, and a run has not converged until its draws agree with that.

A sampler is a pure function from one state to the next, so a `checkpoint` can be taken after any step.
"""
