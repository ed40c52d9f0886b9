import json
import subprocess

import jsonschema
from referencing import Registry
from referencing.jsonschema import DRAFT7

from tests.support import needs

PACKAGES = ("@open-rpc/meta-schema@1.14.9", "@json-schema-tools/meta-schema@1.8.0")
DUMP = """console.log(JSON.stringify([
    require("@open-rpc/meta-schema").openrpcDocument,
    require("@json-schema-tools/meta-schema/schema.json"),
]))"""


def test_the_document_is_valid_by_the_official_meta_schema(daemon, scratch, npm_install):
    npm_install(scratch, *PACKAGES)
    dumped = subprocess.check_output([needs.program("node"), "-e", DUMP], cwd=scratch)
    meta, embedded = json.loads(dumped)
    registry = Registry().with_resources(
        (uri, DRAFT7.create_resource(embedded))
        for uri in (embedded["$id"], embedded["$id"].rstrip("/"))
    )
    validator = jsonschema.Draft7Validator(meta, registry=registry)
    document = daemon.call("rpc.discover")
    validator.validate(document)

    document["methods"][0]["result"]["schema"] = {"type": "no such type"}
    assert not validator.is_valid(document)


def test_real_calls_fit_the_schemas_that_the_document_gives(daemon):
    document = daemon.call("rpc.discover")
    methods = {method["name"]: method for method in document["methods"]}

    def validate(value, schema):
        jsonschema.Draft7Validator({"allOf": [schema], **document}).validate(value)

    calls = {
        "process.run": {"argv": ["true"], "env": [["A", "b"]], "policy": {"network": "deny"}},
        "process.list": {"limit": 1},
        "tools.list": {},
        "tools.call": {"name": "list_processes", "agent": "reader"},
        "agent.end": {"agent": "reader"},
        "daemon.status": {},
    }
    for name, params in calls.items():
        schemas = {param["name"]: param["schema"] for param in methods[name]["params"]}
        for key, value in params.items():
            validate(value, schemas[key])
        validate(daemon.call(name, **params), methods[name]["result"]["schema"])
    assert all(method["description"] for method in methods.values())
