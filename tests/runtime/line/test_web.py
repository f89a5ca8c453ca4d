"""Who may ask what of the station's routes."""

import socket

from tests.runtime.line.rig import drop


def test_other_origins_change_nothing_and_requests_have_limits(line, incoming, tiny_graph):
    for number in range(103):
        drop(incoming / f"{number}.png", defect=number == 0)
    station = line(tiny_graph, "--source", incoming)
    station.results(103)
    newest = station.ask("/api/results")[1]["results"]
    assert [row["id"] for row in newest] == list(range(103, 3, -1))
    assert newest[0].keys() >= {"id", "time", "source", "score", "threshold", "anomalous"}
    assert len(station.ask("/api/results.csv")[1].splitlines()) == 104

    foreign = [
        {"Origin": "http://evil.test"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec_Fetch_Site": "same-site"},
    ]
    for headers in [*foreign, {"Host": "evil.test", "Origin": "http://evil.test"}]:
        assert station.ask("/api/counts/reset", {}, **headers)[0] == 403
    assert station.ask("/api/results", Host="evil.test")[0] == 403 and station.status["counts"]["ok"] == 102
    assert (
        station.ask("/api/counts/reset", {}, Origin=station.url)[0] == 200
        and not station.status["counts"]["ok"]
    )

    for path, body, code in [
        ("/api/results?limit=-1", None, 400),
        ("/api/results?before=" + "9" * 30, None, 400),
        ("/api/rejects/1/..%2f..%2frecord.sqlite", None, 404),
        ("/static/..%2froutes.py", None, 404),
        ("/api/rejects/1/mark", {"mark": ["defect"]}, 400),
        ("/api/rejects/2/mark", {"mark": "defect"}, 422),
        ("/api/recipe", b"[" * 4000, 400),
        ("/api/recipe", {"recipe": True}, 400),
        ("/api/recipe", b" " * 5000, 413),
        ("/api/model", b"", 422),
    ]:
        assert station.ask(path, body)[0] == code, path
    for head in (
        b"/api/model HTTP/1.1\r\nContent-Length: 999999999",
        b"/api/recipe HTTP/1.1\r\nTransfer-Encoding: chunked",
    ):
        with socket.create_connection(("127.0.0.1", station.port)) as raw:
            raw.sendall(b"POST %b\r\nHost: localhost\r\n\r\n2000\r\n%b\r\n" % (head, bytes(0x2000)))
            assert b" 413 " in raw.recv(99)
    station.stop()


def test_beyond_loopback_a_token_is_made_and_needed(isolated, line, incoming, tiny_graph):
    station = line(tiny_graph, "--source", incoming, host="0.0.0.0")
    token = (station.data / "token").read_text()
    assert (station.data / "token").stat().st_mode & 0o77 == 0 and token not in station.log
    for path in "/api/results", "/metrics", "/api/live.jpg", "/api/results.csv":
        assert station.ask(path)[0] == station.ask(path, Authorization="Bearer wrong")[0] == 401
    assert station.ask("/api/model", b"x")[0] == 401
    assert station.ask("/api/results", Authorization=f"Bearer {token}", Host="cell-7")[0] == 200
