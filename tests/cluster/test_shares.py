"""How a cluster is divided among jobs, and among one job's kinds of worker."""

from hypothesis import given
from hypothesis import strategies as st

from srtsearch.cluster.resources import Layout, Node
from srtsearch.cluster.shares import Need, Rivals, claim_of, team_sizes

ALONE = Rivals("own", {})
CORE, LARGE = Layout(0, 1, 0, memory=1), Layout(0, 1, 0, memory=6)
HALF_A_GPU, WHOLE_GPU = Layout(0, 1, 0.5, memory=1), Layout(0, 1, 1, memory=1)
NODES = [Node("1", "a", 4, 2, memory=16), Node("2", "b", 2, 0, memory=8)]


def parts(total, wants, turn=0):
    claims = {str(job): {"CPU": want} for job, want in enumerate(wants)}
    return [Rivals(job, claims, turn).units("CPU", total, 1) for job in claims]


@given(st.integers(1, 200), st.lists(st.integers(1, 200), min_size=1, max_size=9), st.integers(0))
def test_the_jobs_parts_fill_the_cluster_and_none_gets_less_than_its_due(total, wants, turn):
    found = parts(total, wants, turn)
    assert sum(found) == total
    for part, want in zip(found, wants, strict=True):
        assert part >= min(want, total // len(wants))


def test_what_one_job_cannot_use_goes_to_the_other():
    assert parts(64, [4, 500]) == [4, 60]
    assert parts(64, [64, 64]) == [32, 32]


def test_more_jobs_than_cores_take_turns():
    assert sorted(parts(1, [1, 1, 1], turn) for turn in range(3)) == [
        [0, 0, 1],
        [0, 1, 0],
        [1, 0, 0],
    ]


def test_a_job_on_cores_leaves_another_all_the_gpus():
    needs = {HALF_A_GPU: Need(0, 99)}
    claims = {"own": claim_of(needs, NODES[:1] * 2), "other": {"CPU": 0.0, "GPU": 0.0}}
    assert team_sizes(needs, NODES, Rivals("own", claims))[HALF_A_GPU] == 4
    claims["other"] = {"CPU": 2.0, "GPU": 0.0}
    assert team_sizes(needs, NODES, Rivals("own", claims))[HALF_A_GPU] == 4
    claims["other"] = {"CPU": 2.0, "GPU": 2.0}
    assert team_sizes(needs, NODES, Rivals("own", claims))[HALF_A_GPU] == 2


needs_of_teams = st.dictionaries(
    st.sampled_from([CORE, LARGE, HALF_A_GPU, WHOLE_GPU]),
    st.builds(Need, st.integers(0, 6), st.integers(0, 9), st.booleans()),
)


@given(needs_of_teams)
def test_teams_fit_the_nodes_and_every_kind_of_work_gets_a_worker(needs):
    sizes = team_sizes(needs, NODES, ALONE)
    for name, total in (("CPU", 6), ("GPU", 2), ("memory", 24)):
        assert sum(size * layout.request.get(name, 0) for layout, size in sizes.items()) <= total
    for layout, need in needs.items():
        assert min(need.wanted, 1) <= sizes[layout] <= max(need.wanted, need.size)


def test_idle_workers_stay_until_their_room_is_needed():
    assert team_sizes({CORE: Need(6, 0)}, NODES, ALONE) == {CORE: 6}
    needs = {CORE: Need(6, 0), WHOLE_GPU: Need(0, 1)}
    assert team_sizes(needs, NODES, ALONE) == {CORE: 5, WHOLE_GPU: 1}
    needs[WHOLE_GPU] = Need(1, 1, is_stuck=True)
    assert team_sizes(needs, NODES, ALONE) == {WHOLE_GPU: 1}
