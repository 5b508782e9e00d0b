import pytest


@pytest.fixture(scope="session")
def client():
    distributed = pytest.importorskip("distributed")
    import dask

    # Each death costs a second, and a LocalCluster would retire a worker that is down again 15 s after one.
    settings = {"distributed.scheduler.allowed-failures": 1, "distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
