"""The codes of the findings in a result, or in its summary."""


def _summary(result):
    if isinstance(result, dict):
        return result
    return {"message": result.message, "findings": [vars(finding) for finding in result.findings]}


def headline(result):
    """Those of the message: the finding that decides the verdict, and then its causes."""
    found = _summary(result)
    return [finding["code"] for finding in found["findings"] if finding["text"] in found["message"]]


def warned(result):
    """Those above a note."""
    return [finding["code"] for finding in _summary(result)["findings"] if finding["severity"] != "note"]


def noted(result):
    return [finding["code"] for finding in _summary(result)["findings"] if finding["severity"] == "note"]


def texts(result, code):
    """For the numbers, the names and the advice that a kind of finding gives."""
    return [finding["text"] for finding in _summary(result)["findings"] if finding["code"] == code]
