"""Checks replies that hold real data against the server's own description. Prints how many."""

import json
import sys
import urllib.error
import urllib.request

import jsonschema
import openapi_spec_validator

url, key, root_key, paths = sys.argv[1:]
with urllib.request.urlopen(f"{url}/openapi.json") as reply:
    document = json.load(reply)
openapi_spec_validator.validate(document)

checked = 0
for template, path in json.loads(paths).items():
    operation = document["paths"][template]["get"]
    schema = operation["responses"]["200"].get("content", {}).get("application/json", {}).get("schema")
    if schema is None:
        continue
    bearer = root_key if operation["security"] == [{"root_key": []}] else key
    request = urllib.request.Request(url + path, headers={"Authorization": f"Bearer {bearer}"})
    try:
        with urllib.request.urlopen(request) as reply:
            body = json.load(reply)
    except urllib.error.HTTPError as refusal:
        assert refusal.code == 404, (path, refusal.read())
        continue
    validator = jsonschema.Draft202012Validator(schema | {"components": document["components"]})
    faults = [f"{fault.json_path}: {fault.message}" for fault in validator.iter_errors(body)]
    assert not faults, (path, faults)
    checked += 1
print(checked)
