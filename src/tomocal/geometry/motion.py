"""An object that deforms while it is scanned."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from tomocal.errors import InputError
from tomocal.geometry import checks

Array = NDArray[np.float64]

# Interpolating between so many points to the finest cosine's half wave misses under 1% of a field.
_POINTS_PER_WAVE = 4
INVERTING_STEPS = 5


@dataclass(frozen=True, eq=False)
class Motion:
    """In view j, the point q holds what lies at q − Σᵣ courses[j, r]·fᵣ(q) in the mean position.

    Each field fᵣ is a cosine series over the `box`, ([low, high], [x, y, z]), with the
    coefficients `waves`, (field, [x, y, z], wave along x, along y, along z). Lengths are in the
    geometry's unit. `times` say how far through the scan each view was taken, from 0 to 1.
    `sizes` are the fields' RMS over the object, and `field_sd` and `course_sd` are standard
    deviations. The image shows the object with the amounts `shown`.
    The motion of a plate acts on its views as it does in the `plane` y = a·x + b·z + c.
    """

    box: Array
    waves: Array
    courses: Array
    times: Array
    sizes: Array
    field_sd: Array
    course_sd: Array
    shown: Array
    plane: Array | None = None

    def __post_init__(self) -> None:
        count, views = len(self.waves), len(self.times)
        shapes = {
            "box": (2, 3),
            "waves": (count, 3, *np.shape(self.waves)[2:5]),
            "times": (views,),
            **dict.fromkeys(("courses", "course_sd"), (views, count)),
            **dict.fromkeys(("sizes", "field_sd", "shown"), (count,)),
            **({} if self.plane is None else {"plane": (3,)}),
        }
        for name, shape in shapes.items():
            if np.shape(values := getattr(self, name)) != shape:
                raise InputError(f"The motion's {name} has shape {np.shape(values)}, not {shape}.")
            checked = checks.frozen_vector(f"The motion's {name}", np.ravel(values))
            object.__setattr__(self, name, checked.reshape(shape))

    @classmethod
    def of(cls, box: Array, waves: Array, courses: Array, times: Array, sizes: Array) -> "Motion":
        """Without error bars, and shown in its mean position."""
        return cls(box, waves, courses, times, sizes, 0 * sizes, 0 * courses, 0 * sizes)

    def fields(self, points: Array) -> Array:
        """(field, [x, y, z], ...) at ([x, y, z], ...). Past the box they go on as at its faces."""
        table, (low, high) = self.table, self.box
        places = ((points.T - low) / (high - low) * (np.array(table.shape[2:]) - 1)).T
        parts = table.reshape(-1, *table.shape[2:])
        found = [ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in parts]
        return np.reshape(found, (len(table), *points.shape))

    def at_rest(self, points: Array, amounts: Array) -> Array:
        """The mean position of what lies at ([x, y, z], ...) with these `amounts` of the fields.

        `amounts` are (field,), or (field, ...) to go with the points.
        """
        if not amounts.any():
            return points
        return points - np.einsum("r...,rc...->c...", amounts, self.fields(points))

    def moved(self, points: Array, amounts: Array) -> Array:
        """The inverse of `at_rest`."""
        places = points
        for _ in range(INVERTING_STEPS):
            places = places + points - self.at_rest(places, amounts)
        return places

    def in_views(self, points: Array) -> Array:
        """(view, [x, y, z], point): where ([x, y, z], point) of the image lie in each view."""
        resting = np.repeat(self.at_rest(points, self.shown)[:, None], len(self.times), axis=1)
        return self.moved(resting, self.courses.T[..., None]).swapaxes(0, 1)

    def at_time(self, time: float | None) -> "Motion":
        """With the object shown as it is after that share of the scan, or in its mean position."""
        if time is None:
            return replace(self, shown=0 * self.shown)
        order = np.argsort(self.times, kind="stable")
        amounts = [np.interp(time, self.times[order], course[order]) for course in self.courses.T]
        return replace(self, shown=np.array(amounts))

    @cached_property
    def reach(self) -> Array:
        """The furthest that any view shows a point from its place in the image; [x, y, z]."""
        return np.abs(self.courses - self.shown).max(0) @ np.abs(self.table).max((2, 3, 4))

    @property
    def rms(self) -> Array:
        """How far the object lies from its mean position in each view, as an RMS over it."""
        return np.linalg.norm(self.courses * self.sizes, axis=1)

    @property
    def rms_sd(self) -> Array:
        """The RMS error of that displacement."""
        errors = np.hypot(self.courses * self.field_sd, self.course_sd * self.sizes)
        return np.linalg.norm(errors, axis=1)

    def select_views(self, views: Any) -> "Motion":
        own = {name: getattr(self, name)[views] for name in ("courses", "course_sd", "times")}
        chosen = replace(self, **own)
        vars(chosen)["table"] = self.table
        return chosen

    def placed(self, factor: float = 1.0, along: float = 0.0) -> "Motion":
        """With all lengths `factor` times as long, and then moved `along` the axis."""
        lengths = {name: factor * getattr(self, name) for name in ("waves", "sizes", "field_sd")}
        plane = self.plane
        if plane is not None:
            plane = np.array([*plane[:2], factor * plane[2] - plane[1] * along])
        return replace(self, box=factor * self.box + [0, 0, along], plane=plane, **lengths)

    def to_dict(self) -> dict[str, Any]:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: array.tolist() for name, array in values.items() if array is not None}

    @cached_property
    def table(self) -> Array:
        """The fields on a lattice from corner to corner of the box."""
        x, y, z = (
            cosines(np.linspace(0, 1, _POINTS_PER_WAVE * count + 1), count)
            for count in self.waves.shape[2:]
        )
        return np.einsum("rcijk,xi,yj,zk->rcxyz", self.waves, x, y, z, optimize=True)


def cosines(shares: Array, count: int) -> Array:
    """(place, wave), at these `shares` of the box's side."""
    return np.cos(np.pi * np.outer(shares.clip(0, 1), np.arange(count)))


def alike_views(motion: Motion, tolerance: float) -> list[NDArray[np.intp]]:
    """Groups of views in which the object lies within this RMS distance of the group's mean."""
    places, groups = motion.courses * motion.sizes, []
    waiting = [np.arange(len(places))]
    while waiting:
        own = places[views := waiting.pop()]
        if own.var(0).sum() <= tolerance**2:
            groups.append(views)
        else:
            widest = own[:, own.var(0).argmax()]
            waiting += [views[widest < widest.mean()], views[widest >= widest.mean()]]
    return groups
