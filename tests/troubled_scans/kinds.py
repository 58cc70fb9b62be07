"""The kinds of trouble, which of them go together, and which a seed gets."""

import numpy as np

# The kinds that may be declined, with the cause that is then true.
CAUSES = {
    "order_interlaced": "view_order",
    "order_bidirectional": "view_order",
    "full_turn_labelled_half": "angle_range",
    "half_turn_labelled_full": "angle_range",
    "self_absorbing": "not_line_integrals",
}
# Ordered so that a short run of seeds is varied too.
KINDS = (
    "clean",
    "stripes",
    "interior",
    "order_interlaced",
    "post",
    "tilt_series",
    "beam_hardening",
    "golden_angle",
    "self_absorbing",
    "zingers",
    "half_acquisition",
    "flat_drift",
    "full_turn_labelled_half",
    "tube",
    "low_dose",
    "big_jumps",
    "blocked_views",
    "half_turn_labelled_full",
    "phase_fringes",
    "hot_pixels",
    "far_axis",
    "order_bidirectional",
    "saturated",
    "stray_view",
)

NEED_A_BEAM = {
    "beam_hardening",
    "blocked_views",
    "flat_drift",
    "low_dose",
    "phase_fringes",
    "post",
    "saturated",
}
NEED_COUNTS = {"hot_pixels", "stripes", "zingers"}
ALWAYS_TILTED = {"order_bidirectional", "tilt_series"}
NEVER_TILTED = {
    "far_axis",
    "full_turn_labelled_half",
    "golden_angle",
    "half_acquisition",
    "half_turn_labelled_full",
    "interior",
    "low_dose",
    "order_interlaced",
    "phase_fringes",
    "post",
    "self_absorbing",
    "tube",
}

_AT_MOST_ONE = (
    set(CAUSES),
    ALWAYS_TILTED | {"big_jumps"},
    {"big_jumps", "far_axis", "half_acquisition", "interior"},
    {"golden_angle", "order_interlaced", "full_turn_labelled_half", "half_turn_labelled_full"},
    {"half_acquisition", "half_turn_labelled_full"},
    {"blocked_views", "post"},
    {"beam_hardening", "phase_fringes", "saturated"},
)
# Each pair is unphysical, or leaves too little to find the axis by.
_NEVER_WITH = (
    (ALWAYS_TILTED, NEVER_TILTED),
    ({"self_absorbing"}, NEED_A_BEAM),
    ({"interior"}, {"flat_drift", "saturated", "tube"}),
    ({"low_dose"}, {"big_jumps", "half_acquisition", "interior", "phase_fringes", "saturated"}),
)


def compatible(kinds):
    kinds = set(kinds)
    return all(len(kinds & group) < 2 for group in _AT_MOST_ONE) and not any(
        kinds & these and kinds & those for these, those in _NEVER_WITH
    )


def kinds_of(seed):
    """Even seeds take one kind each in turn, so any 48 cover them all. Odd seeds mix 2 or 3."""
    turn, mixed = divmod(seed, 2)
    if not mixed:
        return (KINDS[turn % len(KINDS)],)
    rng = np.random.default_rng([seed, 0])
    solvable = [kind for kind in KINDS if kind != "clean" and kind not in CAUSES]
    kinds = [solvable[(turn + len(solvable) // 2) % len(solvable)]]
    for _ in range(rng.integers(1, 3)):
        options = [kind for kind in KINDS[1:] if kind not in kinds and compatible([*kinds, kind])]
        # A case that may be declined tests little of its other troubles, and tilt series are slow.
        rare = {*CAUSES, "tilt_series"}
        weights = np.array([0.12 if kind in rare else 1 for kind in options])
        kinds.append(str(rng.choice(options, p=weights / weights.sum())))
    return tuple(kinds)


def name_of(seed):
    return f"{seed}:" + "+".join(kinds_of(seed))
