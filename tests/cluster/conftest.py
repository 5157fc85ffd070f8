import socket
import subprocess
import sys
import tempfile

import pytest

from tests.cluster.nodes import Cluster, is_open, kill_tree, until


@pytest.fixture(scope="session", autouse=True)
def _only_loopback():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip("needs a network with only loopback, which `make test-ray` gives it")
    # Ray's sockets need a short path.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary,
        pytest.MonkeyPatch.context() as patch,
    ):
        variables = {
            "RAY_TMPDIR": temporary,
            "RAY_USAGE_STATS_ENABLED": "0",
            "OMP_NUM_THREADS": "1",
            "RAY_worker_niceness": "0",  # or any other job on the machine starves them
        }
        for name, value in variables.items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.add()
        yield cluster
    finally:
        for node in cluster.nodes:
            kill_tree(node)


@pytest.fixture(scope="module")
def bucket():
    """A function that puts a file in it."""
    import boto3

    variables = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret"}
    variables |= {"AWS_ENDPOINT_URL": "http://127.0.0.1:9390", "AWS_DEFAULT_REGION": "us-east-1"}
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "9390"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in (variables | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
                patch.setenv(name, value)
            until(lambda: is_open(9390))
            (client := boto3.client("s3")).create_bucket(Bucket="bucket")
            yield lambda key, content: client.put_object(Bucket="bucket", Key=key, Body=content)
    finally:
        kill_tree(server)
