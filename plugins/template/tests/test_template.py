from hybridctl_template import BestSingleMode, Huber, Majority

import hybridctl as hc
from hybridctl.testing import parametrize_with_checks


@parametrize_with_checks(Huber(), Majority(), BestSingleMode())
def test_conformance(check):
    check()


def test_the_controller_is_found_by_name_and_never_switches():
    case = hc.load("kreiss")
    assert len(set(hc.solve(case.problem, case.x0, "best-single-mode").modes)) == 1
