from unittest.mock import Mock

import numpy as np

from drivers.samples import Frame
from onboard.runtime.estimator_threads import EstimatorThreads


def test_tracking_gives_up_every_other_frame_while_mapping_gets_no_turn():
    agent, now_ns = Mock(), 0
    agent.estimator.imu_needed_ns.return_value = 0
    threads = EstimatorThreads(agent, Mock(), lambda: now_ns)

    def tracked_in_a_second(mapping_runs):
        nonlocal now_ns
        agent.track.reset_mock()
        for _ in range(20):
            now_ns += 50_000_000
            if mapping_runs:
                threads.work_once()
            threads.add_frame(Frame(now_ns, np.zeros((4, 4), np.uint8)))
            threads.track_once()
        return agent.track.call_count

    assert [tracked_in_a_second(runs) for runs in (True, False, False, True)] == [20, 13, 10, 20]
