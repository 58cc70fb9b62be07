"""How well views that are held out are predicted from the others, in the data's unit."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tomocal.calibration.plate.process import Process
from tomocal.calibration.plate.solver import PlateFit
from tomocal.calibration.result import Evidence
from tomocal.geometry.sampling import views_by_angle
from tomocal.registration.whitening import Whitened

_ONE_IN = 6


def held_out_errors(solver: PlateFit, views: Whitened) -> Evidence:
    kept = solver.placement.among(["pretilt"])
    nominal, _ = _errors(replace(solver, unknowns=solver.unknowns * kept, motion=None), views)
    return Evidence(nominal, *_errors(solver, views))


def _errors(solver: PlateFit, views: Whitened) -> tuple[float, float]:
    """The RMS error of the prediction, and of the noise alone."""
    order, canvas, tilts = views_by_angle(solver.tilts, solver.used), solver.canvas(), solver.tilts
    hidden = order[min(_ONE_IN, len(order)) // 2 :: _ONE_IN].tolist()
    seen = replace(canvas, masks=canvas.masks.clone())
    seen.masks[hidden] = 0
    process = Process(solver.texture, tilts, seen)
    weighed = process.weighed(seen, None, 12, 0.03) * seen.masks
    predicted = process.images(process.from_others(torch.fft.rfft2(weighed)))
    across, along = (one.cpu().numpy() for one in canvas.frequencies())
    gains = [
        np.interp(np.hypot(across / squeeze, along), views.frequencies, views.amplitudes[view])
        / (canvas.pitch * squeeze**0.5)
        for view, squeeze in zip(hidden, np.cos(tilts[hidden]), strict=True)
    ]
    masks, values = canvas.masks[hidden], canvas.values[hidden]

    def rms(whitened: Tensor, shares: Tensor | float = 1.0) -> float:
        spectra = torch.fft.rfft2(whitened * masks) * values.new_tensor(np.stack(gains)) * shares
        return float(process.images(spectra).norm() / masks.norm())

    noise = (1 - process.coherences[hidden].square()).sqrt()
    return rms(values - predicted[hidden]), rms(values, noise)
