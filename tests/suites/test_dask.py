import os
import signal

import pytest

import otmap

distributed = pytest.importorskip("distributed")


def two_workers():
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


@pytest.mark.slow
def test_dask_and_processes_give_the_serial_errors_and_a_lacking_worker_is_named(request, tiny):
    suite = tiny | {"objective": "dpot", "seed": [0, 1]}
    terms = {name: value for name, value in tiny.items() if name != "pictures"}
    serial = [otmap.run("dpot", seed=seed, **terms).metrics["rel_l2"] for seed in (0, 1)]
    assert list(otmap.compare(**suite, workers=2).frame.rel_l2) == serial
    with two_workers() as cluster:
        # Installed after the workers started, so they do not have it.
        request.getfixturevalue("plugin")
        suite["objective"] = ["dpot", "mean"]
        frame = otmap.compare(**suite, scheduler=cluster.scheduler_address).frame
    assert list(frame.rel_l2[:2]) == serial
    assert frame.reason[2:].str.match(r"Worker tcp://127.* lacks the objective 'mean'").all()


@pytest.mark.slow
def test_killing_a_worker_loses_no_cell(tiny, tmp_path):
    suite = tiny | {"objective": "gaussian", "seed": range(6), "out": tmp_path / "o"}
    with two_workers() as cluster, distributed.Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_once(line):
            if "[1/" in line:
                os.kill(victims.pop(), signal.SIGKILL)

        frame = otmap.compare(**suite, client=client, progress=kill_once).frame
    assert not victims
    assert list(frame.status) == ["ok"] * 6
    assert otmap.compare(**suite, dry_run=True).reused == 6
