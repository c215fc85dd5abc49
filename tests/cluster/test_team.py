"""Which job a worker gets next, and what a worker's death costs."""

import pytest

from srtsearch import SrtsearchError
from srtsearch.cluster.jobs import Calls, Urgency
from srtsearch.cluster.resources import Layout
from srtsearch.cluster.team import Team
from srtsearch.cluster.trainable import Parcel

LAYOUT = Layout(0, 1, 0)


def answer(team, member, value=None):
    team.answered(member, {"value": Parcel(value)})


def team_of(size, *sources):
    team = Team(LAYOUT)
    team.goal = size
    team.sources.extend(sources)
    for member in list(iter(team.hire, None)):
        answer(team, member)
    return team


def calls(count, urgency=Urgency.READY):
    return Calls(LAYOUT, None, [()] * count, urgency)


def test_a_job_survives_a_node_full_of_idle_workers():
    team = team_of(9, source := calls(1))
    survivor = team.idle[0]
    while member := team.assign():
        if member is survivor:
            answer(team, member, "done")
        else:
            team.lost(member, "its node died")
    assert list(source) == [(0, "done")]


def test_one_sources_failure_ends_that_alone():
    team = team_of(1, doomed := calls(1, Urgency.BLOCKING), sound := calls(2))
    while member := team.assign():
        if member.job.source is doomed:
            team.answered(member, {"failure": "no luck"})
        else:
            answer(team, member)
    assert len(list(sound)) == 2
    with pytest.raises(SrtsearchError, match="no luck"):
        list(doomed)


def test_a_worker_stays_with_its_source_while_that_has_work():
    team = team_of(1, first := calls(2))
    answer(team, team.assign())
    team.sources.append(urgent := calls(1, Urgency.BLOCKING))
    order = []
    while member := team.assign():
        order.append(member.job.source)
        answer(team, member)
    assert order == [first, urgent]


def test_only_workers_without_a_job_are_dismissed():
    team = team_of(3, calls(1))
    busy = team.assign()
    team.goal = 0
    assert len(list(iter(team.dismiss, None))) == 2
    answer(team, busy)
    assert team.dismiss() is busy


def test_a_node_whose_workers_cannot_start_is_not_tried_over_and_over(caplog):
    team = team_of(1, calls(5))
    team.goal = 2
    team.lost(team.hire(), "no driver")
    assert (team.hire(), team.trouble) == (None, None)
    assert "no driver" in caplog.text
