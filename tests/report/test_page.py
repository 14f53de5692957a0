from fgnav.report import Report


def test_users_text_stays_text(tmp_path):
    text = "<script>$\\oops$"
    report = Report(text)
    report.table([[text]], header=[text])
    report.warnings([text])
    with report.figure(text, text) as figure:
        figure.subplots().set_title(text)
    report.write(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page
    assert page.count("&lt;script&gt;") == 8
