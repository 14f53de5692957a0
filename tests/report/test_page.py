from fgnav import __version__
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


def test_a_report_names_its_recording_command_and_version(fgnav, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a <b>").mkdir()
    (tmp_path / "a <b>" / "wheels.csv").write_text("time,speed,omega\n0,1,0\n1,1,0\n2,1,0\n")
    assert fgnav("run", "a <b>", "--lag", 9)[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "path (a &lt;b&gt;)</title>" in page and f"fgnav {__version__}" in page
    assert "fgnav run &#x27;a &lt;b&gt;&#x27; --lag 9" in page and "<b>" not in page
