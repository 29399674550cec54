"""The step classes and the kernels of moves and shortcuts that the generated models must reach."""

from pymc.step_methods.compound import BlockedStep

import pymc_latent as pml

STEPS = {name for name in pml.__all__ if isinstance(cls := getattr(pml, name), type) and issubclass(cls, BlockedStep)}
KERNELS = {
    *("DrawNormal", "DrawExceedance", "DrawGamma", "DrawCategory", "DrawWishart", "Decide", "Counts"),
    *("DrawDirichlet", "DrawVectorNormal", "DrawWeibullVariance"),
    *("DrawGaussian", "DrawBounded", "DrawConditioned", "DrawInTurn", "Unstandardise", "DrawAtOnce", "Select"),
    *("ScalarBackward", "BackwardSampler", "DisturbanceSmoother", "LaneFilter", "LaneScalarFilter"),
    *("DrawRegimes", "SmoothRegimes", "Relabel", "ExchangeSpells", "DrawFromPools", "MoveScales"),
    *("DrawIndicators", "FitPseudoObservations", "Whiten", "Metropolis", "Batches", "Nuts", "Adjoints"),
    *("CircleSlice", "VarianceWalk", "CollapseObservations", "Enumerate", "LookUp", "LogScaledBessel"),
    *("WhitenedVolatility", "RedrawBridges", "DrawFactors", "PredictRow", "RedrawPair"),
    *("LinearLoop", "InterpretedLoop"),
}
TO_REACH = STEPS | KERNELS
