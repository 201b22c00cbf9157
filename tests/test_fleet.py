import sys
from pathlib import Path

from tests.support.processes import run_program


async def test_no_seq_is_lost_when_a_node_of_the_cluster_is_killed():
    """Each node has a gateway. Killing a leader adds an election, so that is the long form's."""
    flags = "--gateways", 3, "--seconds", 0, "--poll", "100ms", "--kill", "follower"
    root = Path(__file__).parent.parent
    status, output = await run_program(sys.executable, "-m", "benchmarks.fleet", *flags, cwd=root)
    assert (status, "seq lost: 0.00" in output) == (0, True), output
