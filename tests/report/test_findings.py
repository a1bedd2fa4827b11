import json
import re
from dataclasses import asdict
from pathlib import Path
from string import Formatter

import pytest
from codes import headline, noted, warned

import qpfit
from qpfit.fitting.judgement.findings import What
from qpfit.report.earlier_findings import PHRASES, UNKNOWN, with_findings
from qpfit.report.sentences import SENTENCES

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
ROOT = Path(__file__).parents[2]
SAVED, CODES = ROOT / "tests" / "saved", {what.value for what in What}


@pytest.fixture(scope="module")
def results():
    return {
        "good": qpfit.fit(qpfit.profiles.Plummer(), qpfit.Anisotropy(0, 1, 0.8)),
        "approximate": qpfit.fit(ROOT / "data" / "collapse_halo.ecsv"),
        "failed": qpfit.fit(qpfit.profiles.Plummer(), 0.3),
    }


def test_every_code_has_a_sentence_and_stands_in_the_manual_and_none_is_lost():
    listed = re.findall(
        r"^\| `(\w+)` \| (?!Meaning)", (ROOT / "docs" / "findings.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert set(SENTENCES) == set(What) and len(listed) == len(set(listed))
    assert set(listed) == CODES | set(PHRASES) | {"not_fitted", UNKNOWN}
    assert set(json.loads((SAVED / "codes_0.4.0.json").read_text())) <= set(listed)


@pytest.mark.parametrize(("verdict", "worst"), [("good", "warning"), ("approximate",) * 2, ("failed", "failure")])
def test_the_findings_are_what_the_report_says(results, verdict, worst):
    result = results[verdict]
    found, order = result.as_dict(), ["failure", "approximate", "warning", "note"]
    severities = [finding.severity for finding in result.findings]
    assert result.verdict == verdict and severities[0] == worst and severities == sorted(severities, key=order.index)
    assert found["findings"] == list(map(asdict, result.findings))
    assert {result.message, *result.warnings} <= {finding.text for finding in result.findings}
    said = " ".join([result.message, *result.warnings, *found["notes"], found["extrapolation"]])
    assert all(finding.text in said for finding in result.findings)


def test_a_cause_follows_its_finding_and_a_miss_is_not_called_a_match(results):
    assert warned(results["failed"]) == ["closest_to_law", "impossible", "slope_anisotropy_limit"]
    assert warned(results["good"]) == ["unstable"] and headline(results["good"]) == ["law_matched"]
    assert "data_matched" not in noted(results["approximate"])


def test_the_codes_of_an_earlier_summary_are_told_from_its_sentences(results):
    for result in results.values():
        earlier = {key: value for key, value in result.as_dict().items() if key != "findings"}
        told = [(finding["code"], finding["severity"]) for finding in with_findings(earlier)["findings"]]
        assert told == [(finding.code, finding.severity) for finding in result.findings]
    assert headline(qpfit.load_fit(SAVED / "result_v1.npz")) == ["stars_matched"]
    assert qpfit.load_fit(SAVED / "fit_2e97321").findings[0].text


def test_each_sentence_of_version_0_3_gives_its_own_code_and_no_other():
    for code, sentence in json.loads((SAVED / "sentences_0.3.0.json").read_text()).items():
        text = "".join(words + "1" * (field is not None) for words, field, *_ in Formatter().parse(sentence))
        summary = {"verdict": "failed", "message": text, "warnings": [], "notes": [], "extrapolation": ""}
        assert [finding["code"] for finding in with_findings(summary)["findings"]] == [code]
