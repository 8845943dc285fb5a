"""The claims whose measurement rests on a choice of ours, and what that choice was."""

from __future__ import annotations

import re

# Each key is a regular expression for the start of a claim's id.
# These claims hold only with a method other than the one that the paper states.
_ADAPTED = {
    "lshape": (
        "We use a tanh mask where the paper states a compact one, with the five-point symbol, a "
        "Coons lifting, and the exact solution as the data at every node. That the paper used the "
        "exact solution there is our inference. The limit was set after a trial run."
    ),
}
# In these, the paper leaves something open.
_CHOSEN = {
    "lshape_robustness/": (
        "The paper's mask was not run in this sweep; the lshape rows say how far it is off."
    ),
    "diffusion/": "We take N to count interior nodes, and transform both ways in every step.",
    "diffusion_robustness/mode": "The number of steps for each mode is our choice.",
    "diffusion_robustness/modes/": "So are the modes between the lowest and the highest.",
    r"burgers\w*/(?!t=|.*/error$)": "Maxima are over equally spaced times of our choosing.",
    "burgers/.*/(gradient|thickness)_error": (
        "We take the reference's gradient as the spectral derivative of its samples on this grid."
    ),
    "burgers/n=|.*=three_halves/": "Our padding halves the Nyquist coefficient.",
    "allen_cahn/(reference/|.*/(max_error|error|order)$)": (
        "Our reference is not dealiased, and has only diffusion in its linear part."
    ),
    "allen_cahn/n=.*/(difference|error|max_error|energy_error)": (
        "We restrict the finer field to the nodes that the grids share."
    ),
    "allen_cahn.*/.*energy": "Our energy's derivatives drop the Nyquist mode.",
    "allen_cahn/principal/(curvature|energy_increase|bound|isotropy)": (
        "The times at which it is sampled are our choice."
    ),
    "allen_cahn/.*/isotropy": "We find the contour along rays, by bilinear interpolation.",
    "allen_cahn_robustness/.*/energy_increase": "We sample it after every step.",
    "taylor_green|cylinder": "We advect by Heun's rule, with the 2/3 filter on the product only.",
    "cylinder.*/(drag|lift)": "Our force is the momentum removed before the fringe acts.",
    "cylinder.*/strouhal": (
        "We fit a parabola to the peak of the Hann-windowed spectrum, which is slightly biased."
    ),
    "cylinder/.*/courant": (
        "We chose to take the Courant number over the settled wake. The paper speaks of the whole "
        "run, whose start is higher here (courant_at_start in Table S21)."
    ),
    "cylinder/.*/divergence": "We check it at every tenth sample.",
    "cylinder.*/solid_speed": "The paper does not define this residual, so the definition is ours.",
    "performance/.*/memory_of_padding": "Without a GPU, we count the arrays that a run holds.",
    "performance/.*/gpu_difference": "The field and the number of steps are our choice.",
}


def is_adapted(claim: str) -> bool:
    return any(re.match(pattern, claim) for pattern in _ADAPTED)


def notes(claim: str) -> list[str]:
    patterns = (*_ADAPTED.items(), *_CHOSEN.items())
    return [note for pattern, note in patterns if re.match(pattern, claim)]
