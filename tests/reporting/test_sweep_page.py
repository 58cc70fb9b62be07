import csv
import subprocess

import numpy as np
import pytest
from scipy.stats import sem

from tomocal.experiments import records
from tomocal.fingerprints import commit_of
from tomocal.reporting.sweep.figures import gain_figure
from tomocal.reporting.sweep.page import write_report
from tomocal.reporting.sweep.runs import find_runs
from tomocal.reporting.sweep.tables import tables
from tomocal.runs import claim_folder, read_record, write_record

# Method, angle SNR, seed, image.
SCORES = np.random.default_rng(0).uniform(20, 30, (2, 2, 3, 4))
METHODS, AWKWARD = ("a.DirectMethod", "a.AlternatingTvMethod"), r"=1 & \input{x}_%"


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    root = tmp_path_factory.mktemp("sweep")
    for method, level, seed in np.ndindex(SCORES.shape[:3]):
        folder = root / f"{method}{level}{seed}"
        settings = {"name": "toy", "method._target_": METHODS[method], "seed": seed}
        claim_folder(folder, settings | {"noise.angle_snr": 25 + 10 * level}, records.OUTPUTS)
        rows = [
            {"index": index, "verdict": None, "snr_db": score, "psnr_db": score + 9, "ssim": 0.5}
            | {"snr_fbp_db": 5, "snr_baseline_db": 10 + index, "snr_oracle_db": 31}
            for index, score in enumerate(SCORES[method, level, seed])
        ]
        (folder / "scans").mkdir()
        curve = [{"step": step, "angle_error_deg": 1 / (1 + step)} for step in range(3)]
        write_record(records.fit_path(folder, 0), {"rows": rows, "curve": curve})
        kinds = "truth", "fbp", "baseline", "calibrated", "oracle"
        records.save_images(folder, dict.fromkeys(kinds, np.eye(8)))
        records.write_summary(folder, rows)
    return root


def test_methods_share_a_panel_and_seeds_are_averaged(sweep):
    figure = gain_figure(find_runs(sweep)[0], "noise.angle_snr", [])
    (axes,) = figure.axes
    names = [text.get_text() for text in figure.legends[0].texts]
    assert names == ["direct", "alternating_tv", "oracle"]
    for (line, _, (bars,)), scores in zip(axes.containers[:2], SCORES, strict=True):
        gains = scores.mean(1) - 10 - np.arange(4)
        assert line.get_ydata() == pytest.approx(gains.mean(1))
        assert np.ptp(np.array(bars.get_segments())[..., 1], 1) / 2 == pytest.approx(sem(gains, 1))


def test_figures_and_tables_are_written_for_a_paper(sweep, tmp_path):
    for _ in range(2):  # The second replaces the first.
        write_report(sweep, tmp_path)
    pictures = list(tmp_path.glob("*.png"))
    assert len(pictures) == 3
    assert all(one.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for one in pictures)
    with (tmp_path / "tables/01_toy_psnr_db.csv").open(encoding="utf-8") as file:
        row = next(row for row in csv.DictReader(file) if row["method"] == "direct")
    mean, error = SCORES[0, 0].mean() + 9, sem(SCORES[0, 0].mean(0))
    assert [float(row[key]) for key in ("psnr_db", "standard_error")] == pytest.approx(
        [mean, error]
    )
    assert (row["Images"], row["Seeds"]) == ("4", "3")
    assert rf"{mean:.2f} $\pm$ {error:.2f}" in (tmp_path / "tables/01_toy_psnr_db.tex").read_text()
    assert "0.500" in (tmp_path / "tables/01_toy_ssim.tex").read_text()


def test_a_setting_stays_text_in_a_table(sweep):
    runs = find_runs(sweep)[0]
    for run in runs:
        run.settings["data.root"] = AWKWARD
    table = tables(runs, ["data.root"])[0]
    assert rb"=1 \& \textbackslash{}input\{x\}\_\% &" in table.latex()
    assert f"'{AWKWARD}".encode() in table.csv()


def test_a_run_records_the_commit_that_started_it(tmp_path, monkeypatch):
    def git(*words):
        who = "-c", "user.name=test", "-c", "user.email=test@example.org"
        return subprocess.check_output(["git", *who, *words], text=True).strip()

    monkeypatch.chdir(tmp_path)
    assert commit_of(tmp_path) is None
    (code := tmp_path / "mine.py").write_text("1")
    git("init", "-q"), git("add", "."), git("commit", "-qm", "First")
    claim_folder(tmp_path / "run", {}, ["done"])
    (tmp_path / "run/done").touch()
    code.write_text("22")
    assert commit_of(tmp_path) == git("rev-parse", "HEAD") + "-dirty"
    claim_folder(tmp_path / "run", {}, ["done"])
    record = read_record(tmp_path / "run/run.json")
    assert record["working_folder_commit"] == git("rev-parse", "HEAD") and "commit" in record
