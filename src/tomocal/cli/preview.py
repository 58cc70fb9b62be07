"""`tomocal preview`: a page on how a scan is understood, with no fit."""

from omegaconf import DictConfig

from tomocal.cli import scan_command
from tomocal.cli.app import plain
from tomocal.cli.progress import decoding_bar
from tomocal.reporting.pages import check_room
from tomocal.reporting.preview.page import PREVIEW, write_preview
from tomocal.scans import open_scan


def main() -> None:
    scan_command.run_scan_command("preview", preview)


def preview(config: DictConfig) -> None:
    values, folder = plain(config), scan_command.out_folder(config)
    arguments = scan_command.scan_arguments(values)
    check_room(folder, (), PREVIEW)
    with decoding_bar(config.progress):
        scan = open_scan(str(values["scan"]), **arguments)
    scan_command.print_notes(scan)
    page = write_preview(scan, folder, keeps_centre=values["centre"] is not None)
    scan_command.warn(scan.warnings)
    scan_command.say(f"Wrote {page}")
