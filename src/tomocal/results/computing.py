"""The settings that say how a result's images are computed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from tomocal.calibration.image_settings import ImageSettings
from tomocal.geometry import ScanGeometry, checks
from tomocal.scans import PreparedScan


@dataclass(frozen=True)
class Computing(ImageSettings):
    corrected_width: str = "detector"
    device: Any = "cpu"
    threads: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("corrected_width", self.corrected_width, ("detector", "all"))
        if self.threads is not None:
            checks.count("threads", self.threads)
        is_one = isinstance(self.device, str) or not isinstance(self.device, Sequence)
        names = ["cpu" if self.device is None else self.device] if is_one else self.device
        object.__setattr__(self, "device", ",".join(map(str, names)))

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> "Computing":
        return cls(**{one.name: settings.get(one.name, one.default) for one in fields(cls)})

    @property
    def of_image(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(ImageSettings)}

    @property
    def changed(self) -> dict[str, Any]:
        usual = vars(Computing())
        return {name: value for name, value in vars(self).items() if value != usual[name]}

    def placed(self, scan: PreparedScan) -> PreparedScan:
        if self.device == ",".join(scan.devices):
            return scan
        from tomocal.operators.devices import chosen_devices

        first, *others = map(str, chosen_devices(self.device))
        return replace(scan, device=first, other_devices=tuple(others))

    def corrected_margin(self, geometry: ScanGeometry) -> int:
        from tomocal.operators.resampling import keeping_margin

        return keeping_margin(geometry) if self.corrected_width == "all" else 0
