"""geometry.csv: one row for each input view."""

from tomocal.record import Record


def geometry_csv(record: Record) -> str:
    geometry, uncertainty = record.geometry, record.uncertainty
    columns = {
        "nominal_deg": record.nominal.angles_deg,
        "angle_deg": geometry.angles_deg,
        "angle_sd_deg": uncertainty.angle_sd_deg,
        "shift_u_px": geometry.shift_u_px,
        "shift_u_sd_px": uncertainty.shift_u_sd_px,
        "shift_v_px": geometry.shift_v_px,
        "shift_v_sd_px": uncertainty.shift_v_sd_px,
        "roll_deg": geometry.roll_deg,
        "roll_sd_deg": uncertainty.roll_sd_deg,
        "nod_deg": geometry.nod_deg,
        "nod_sd_deg": uncertainty.nod_sd_deg,
        "scale": geometry.scale,
        "scale_sd": uncertainty.scale_sd,
    }
    if geometry.height.any() or geometry.source_offset.any():
        columns |= {"height": geometry.height, "source_offset": geometry.source_offset}
    lines = [",".join(["view", "used", *columns])]
    for view, used in enumerate(record.used):
        numbers = (repr(round(float(values[view]), 9) + 0.0) for values in columns.values())
        lines.append(",".join([str(view), "true" if used else "false", *numbers]))
    return "\n".join(lines) + "\n"
