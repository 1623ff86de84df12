"""Credentials for `sql`, against an S3 server on loopback."""

import io
import multiprocessing
import os
import re
import threading
from functools import partial

import boto3
import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import datafusion_skyline as sky

QUERY = "SELECT * FROM 's3://python/t/' SKYLINE OF x"


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """The server's URL, and the key and token of each read."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {"HOME": tmp_path, "AWS_EC2_METADATA_DISABLED": "true", "SKYLINE_NO_CACHE": 1}.items():
        monkeypatch.setenv(name, str(value))
    moto, signers = DomainDispatcherApplication(create_backend_app), set()

    def serve(request, respond):
        if request["REQUEST_METHOD"] == "GET":
            key = re.search(r"Credential=([^/]+)", request["HTTP_AUTHORIZATION"])[1]
            signers.add((key, request.get("HTTP_X_AMZ_SECURITY_TOKEN")))
        return moto(request, respond)

    server = make_server("127.0.0.1", 0, serve, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url, body = f"http://127.0.0.1:{server.server_port}", io.BytesIO()
    pq.write_table(pa.table({"x": [2, 1, 3]}), body)
    client = boto3.client(
        "s3", "us-east-1", endpoint_url=url, aws_access_key_id="a", aws_secret_access_key="b"
    )
    client.create_bucket(Bucket="python")
    client.put_object(Bucket="python", Key="t/0.parquet", Body=body.getvalue())
    yield url, signers
    server.shutdown()


def test_each_call_signs_with_its_own_options_or_environment(s3, monkeypatch):
    url, signers = s3
    usual = {"AWS_ENDPOINT_URL": url, "AWS_REGION": "us-east-1", "AWS_SECRET_ACCESS_KEY": "test"}
    for name, value in (usual | {"AWS_ACCESS_KEY_ID": "first", "AWS_SESSION_TOKEN": "token"}).items():
        monkeypatch.setenv(name, value)

    def signer(**arguments):
        signers.clear()
        assert sky.sql(QUERY, **arguments).to_arrow().to_pylist() == [{"x": 1}]
        [signer] = signers
        return signer

    assert signer() == signer() == ("first", "token")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "second")
    assert signer() == ("second", "token")

    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:9")
    assert signer(storage_options=usual | {"aws_access_key_id": "given"}) == ("given", None)
    assert signer(storage_options={"endpoint": url, "region": "us-east-1"}) == ("second", "token")
    with pytest.raises(sky.SkylineError, match="no store has the option aws_regoin"):
        signer(storage_options={"aws_regoin": "us-east-1"})


def test_a_session_and_skyline_take_storage_options(s3):
    url, signers = s3
    options = {"endpoint": url, "region": "us-east-1", "access_key_id": "given", "secret_access_key": "b"}
    assert sky.skyline("s3://python/t/", storage_options=options).to_pylist() == [{"x": 1}]
    with sky.connect(storage_options=options) as session:
        session.register("t", "s3://python/t/")
        for _ in range(3):
            assert session.sql("FROM t SKYLINE OF x").to_arrow().to_pylist() == [{"x": 1}]
    assert signers == {("given", None)}


def test_delta_with_its_writers_options_also_in_a_forked_worker(s3):
    keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_REGION": "us-east-1"}
    options = keys | {"AWS_ENDPOINT_URL": s3[0], "AWS_ALLOW_HTTP": "true"}
    deltalake.write_deltalake("s3://python/delta", pa.table({"x": [5, 4]}), storage_options=options)

    ask = partial(sky.sql, "SELECT * FROM 's3://python/delta' SKYLINE OF x", storage_options=options)
    answers = [ask(), ask()]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        answers.append(pool.apply_async(ask).get(120))
    assert [answer.to_arrow().to_pylist() for answer in answers] == [[{"x": 4}]] * 3
