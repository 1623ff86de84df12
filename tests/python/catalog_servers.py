"""Servers for the tests of catalogs: moto for S3 and Glue, and a small REST catalog with faults to order."""

import json
import re
import threading
from contextlib import contextmanager
from urllib.parse import quote, unquote

import boto3
import pyarrow as pa
import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

BEST = "SKYLINE OF cost MIN, gain MAX"
# The skyline of FIRST is 1 and 3. With SECOND it is 3 and 4, and with NEVER it would be 9.
FIRST = pa.table(dict(id=[1, 2, 3], cost=[1.0, 2.0, 3.0], gain=[5, 4, 8]))
SECOND = pa.table(dict(id=[4], cost=[0.5], gain=[6]))
NEVER = pa.table(dict(id=[9], cost=[0.0], gain=[99]))
SECRET = "hu$h-hu/sh"
KEYS = {"AWS_ACCESS_KEY_ID": "own", "AWS_SECRET_ACCESS_KEY": "own-secret", "AWS_REGION": "us-east-1"}


@contextmanager
def serving(application):
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


def reply(body, status=200, **headers):
    return Response(json.dumps(body), status, headers, content_type="application/json")


def failure(status, kind="Failure", message="no"):
    return reply({"error": {"message": message, "type": kind, "code": status}}, status)


def signing_scope(request):
    """The region and service of a request, if botocore comes to the same signature with KEYS."""
    pattern = r"Credential=own/\d+/(.+)/(.+)/aws4_request, ?SignedHeaders=(.+), ?Signature=(\w+)"
    region, service, names, signature = re.search(pattern, request.headers["Authorization"]).groups()
    headers = {name: request.headers[name] for name in names.split(";")}
    url = f"http://{request.host}{request.environ['RAW_URI']}"
    same = AWSRequest(request.method, url, headers, request.get_data())
    same.context["timestamp"] = request.headers["X-Amz-Date"]
    signer = SigV4Auth(Credentials("own", "own-secret"), service, region)
    expected = signer.signature(signer.string_to_sign(same, signer.canonical_request(same)), same)
    return (region, service) if signature == expected else None


def s3_properties(url):
    """What pyiceberg needs to write to the S3 at `url`, and to ask no other address."""
    keys = {"s3.access-key-id": "own", "s3.secret-access-key": "own-secret"}
    return keys | {"s3.endpoint": url, "s3.region": "us-east-1", "s3.resolve-region": "false"}


class Server:
    """Notes each request. `fault` may answer one in the server's place."""

    url = None

    def __init__(self):
        self.reset()

    def reset(self):
        self.requests, self.fault = [], lambda request: None

    def __call__(self, environ, respond):
        request = Request(environ)
        self.requests.append(request)
        return (self.fault(request) or self.answer(request))(environ, respond)


class Aws(Server):
    def __init__(self):
        super().__init__()
        self.moto = DomainDispatcherApplication(create_backend_app)

    def answer(self, _):
        return self.moto

    def client(self, service):
        keys = dict(aws_access_key_id="own", aws_secret_access_key="own-secret")
        return boto3.client(service, "us-east-1", endpoint_url=self.url, **keys)

    def env(self):
        return KEYS | {"AWS_ENDPOINT_URL": self.url, "SKYLINE_RETRY_SECONDS": "1"}


class Rest(Server):
    """Has a prefix, and lists one name to a page, with an empty page before each."""

    PREFIX = "arn%3Aaws%2Flake/p7"

    def reset(self):
        super().reset()
        # For each table's namespace and name, a function that gives the loaded table.
        self.tables = {}
        self.tokens, self.issued, self.lifetime = {SECRET}, 0, 3600
        self.overrides, self.separator = {"prefix": self.PREFIX}, "\x1f"
        self.is_allowed = lambda request: request.headers.get("Authorization", "")[7:] in self.tokens

    def add(self, name, table, **more):
        loaded = {"metadata-location": table.metadata_location}
        loaded["metadata"] = json.loads(table.metadata.model_dump_json())
        self.tables[name] = lambda: loaded | {k: v() if callable(v) else v for k, v in more.items()}

    def attach(self, options=f"TOKEN '{SECRET}'", name="lake", warehouse="my house"):
        return f"ATTACH '{warehouse}' AS {name} (TYPE iceberg, ENDPOINT '{self.url}/api/', {options});"

    def loads(self):
        return [request for request in self.requests if "/tables/" in request.path]

    def answer(self, request):
        path = request.environ["RAW_URI"].split("?")[0]
        if request.method == "POST":
            return self.token(request.form)
        if not self.is_allowed(request):
            return failure(401, "NotAuthorizedException", f"not {request.headers.get('Authorization')}")
        if path == "/api/v1/config":
            return reply({"defaults": {"prefix": "unused"}, "overrides": self.overrides})
        namespaces = {name[:end] for name in self.tables for end in range(1, len(name))}
        match [unquote(part) for part in path.removeprefix(f"/api/v1/{self.PREFIX}/").split("/")]:
            case ["namespaces"]:
                parent = tuple(filter(None, request.args.get("parent", "").split(self.separator)))
                return self.page(request, "namespaces", sorted(n for n in namespaces if n[:-1] == parent))
            case ["namespaces", namespace, "tables"]:
                levels = tuple(namespace.split(self.separator))
                names = [{"namespace": levels, "name": n[-1]} for n in self.tables if n[:-1] == levels]
                return self.page(request, "identifiers", names)
            case ["namespaces", namespace, "tables", table]:
                load = self.tables.get((*namespace.split(self.separator), table))
                return reply(load()) if load else failure(404, "NoSuchTableException")
        return Response("no such route", 404)

    def page(self, request, key, items):
        at = int(request.args.get("pageToken", "a +/=0").removeprefix("a +/="))
        token = f"a +/={at + 1}" if at + 1 < 2 * len(items) else None
        return reply({key: items[at // 2 :][: at % 2], "next-page-token": token})

    def token(self, form):
        if (form["grant_type"], form["client_id"], form["client_secret"]) != (
            "client_credentials",
            "me",
            SECRET,
        ):
            said = f"{form['client_secret']} or {quote(form['client_secret'], safe='')}"
            return reply({"error": "invalid_client", "error_description": said}, 401)
        self.issued += 1
        self.tokens = {f"issued-{self.issued}"}
        return reply({"access_token": f"issued-{self.issued}", "expires_in": self.lifetime})


@contextmanager
def serving_aws():
    """Starts moto, and keeps this process's clients from the instance metadata address meanwhile."""
    server = Aws()
    with pytest.MonkeyPatch.context() as patch, serving(server) as server.url:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield server
