"""The official MCP package, with a manager's and a viewer's key: mcp_sdk.py URL MANAGER VIEWER"""

import asyncio
import json
import sys

import httpx2
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

url, manager, viewer = sys.argv[1:]


def connect(key, mode):
    http = httpx2.AsyncClient(headers={"authorization": f"Bearer {key}"})
    return Client(streamable_http_client(url, http_client=http), mode=mode)


async def main():
    for mode in ["auto", "legacy"]:
        async with connect(manager, mode) as client:
            tools = {tool.name: tool for tool in (await client.list_tools()).tools}
            assert {"search", "operators_create"} <= tools.keys() and "operators_delete" not in tools
            assert tools["operators_list"].annotations.read_only_hint

            found = await client.call_tool("search", {"query": "radio batteries"})
            assert "charged overnight" in found.content[0].text and "529.982" not in found.content[0].text

            listed = await client.call_tool("operators_list", {})
            [operator] = json.loads(listed.content[0].text)["data"]
            name = operator["full_name"]
            assert name.startswith("[NAME_") and operator["identifier_code"].startswith("[PERSONAL_ID_"), operator
            again = await client.call_tool("operators_list", {"full_name": name})
            assert again.structured_content["data"] == [operator]

            asked = await client.call_tool("operators_update", {"id": operator["id"], "notes": f"Ask {name}"})
            assert asked.structured_content["status"] == "pending_approval"
            wrong = await client.call_tool("operators_list", {operator["identifier_code"]: "x"})
            assert wrong.is_error and "no such field" in wrong.content[0].text and "QX" not in wrong.content[0].text

        async with connect(viewer, mode) as client:
            assert {tool.annotations.read_only_hint for tool in (await client.list_tools()).tools} == {True}
            refused = await client.call_tool("operators_update", {"id": operator["id"], "role": "chief"})
            assert refused.is_error and "operators.write" in refused.content[0].text
            assert (await client.call_tool("operators_list", {"full_name": name})).is_error


asyncio.run(main())
