import csv

import browser
from known_results import known_result, misaligned

from tomocal.reporting.batch.page import Entry, write_batch_report

PROBE = """<script>addEventListener("load", () => {
  const names = () => [...document.querySelectorAll(".name")].map(cell => cell.dataset.key);
  const after = title => {
    [...document.querySelectorAll("th button")].find(one => one.textContent === title).click();
    return names();
  };
  const orders = [names(), ...["Scan", "Left out", "Left out"].map(after)];
  document.body.textContent = JSON.stringify(orders);
});</script>"""


def test_a_click_sorts_the_table_and_rows_without_a_value_stay_last(tmp_path):
    entries = [Entry(tmp_path / "failed", "TS_9", problem="Cut short.")]
    for name, count in (("TS_10", 2), ("TS_2", 11)):
        record = known_result(misaligned(40, 48, 30), exclude_views=list(range(count)))
        entries.append(Entry(tmp_path / name, name, record))
    page = write_batch_report(entries, tmp_path, tmp_path / "report")
    assert browser.probed(page, PROBE, tmp_path) == [
        ["TS_9", "TS_10", "TS_2"],
        ["TS_2", "TS_9", "TS_10"],
        ["TS_10", "TS_2", "TS_9"],
        ["TS_2", "TS_10", "TS_9"],
    ]


def test_a_name_in_an_unknown_code_page_does_not_cost_the_page(tmp_path):
    write_batch_report([Entry(tmp_path, "caf\udce9.mrc", problem="Cut short.")], tmp_path, tmp_path)
    assert (tmp_path / "scans.csv").read_text().splitlines()[1].startswith("caf?.mrc,failed,")


def test_scans_of_one_name_are_told_apart_by_their_folders(tmp_path):
    entries = [Entry(tmp_path / n, f"/data/{n}/stack.mrc", problem="Cut short.") for n in "ab"]
    write_batch_report(entries, tmp_path, tmp_path / "report")
    with (tmp_path / "report/scans.csv").open(encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["a/stack.mrc", "b/stack.mrc"]
