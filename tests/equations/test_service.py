"""The manual's service, for one bad day. The benchmarks run a week of it."""

from week import live_through, service_code


def test_the_service_keeps_the_house_warm_and_the_dwell_through_restarts(tmp_path):
    assert len(service_code().splitlines()) <= 25
    day = live_through(1, tmp_path)
    assert day.shortest_dwell >= 2
    assert day.restart_change <= 1e-5
    assert day.too_cold < 2
    assert 3 < day.bill < 15
