"""Runs the examples in README.md and docs/, as they are written there.

manual.py BINARY NODE_PACKAGES URL KEY ROOT_KEY

The server at URL has samples/ in the tenant of KEY, and a stand-in for OpenAI. Each page under docs/ gets a new
tenant there, named in $TENANT and filled by `portaria demo`. Commands that open a data folder find the one that the
README's first command left. Only the address, the key and `cargo run --release --` are replaced.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
import tomllib
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

# Every other command is run. One that matches is left out of its block, and printed with the reason.
NOT_RUN = {
    r"^cargo test": "it is what runs this",
    r"^cargo install": "it takes a whole build; .ci/release runs it",
    r"^cargo build|^cd tests/console|^npm install --no-package-lock|\bnpm (run lint|test)$": ".ci/run does it",
    r"^docker ": "it needs a Docker engine",
    r"^benches/": "a benchmark takes minutes",
    r"^portaria eval .*\b(FILE|FOLDER)\b": "it needs a data set that the reader downloads",
    r"^portaria migrate-to": "it needs an empty PostgreSQL database",
}
REPOSITORY = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^( *)```(.*)\n((?s:.*?))^\1```$", re.MULTILINE)
PATIENCE_SECONDS = 120

binary, node_packages, url, readme_key, root_key = sys.argv[1:]


@dataclass
class Block:
    place: str
    language: str
    text: str


class Failure(Exception):
    pass


def main():
    pages = {page: blocks_of(page) for page in [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]}
    shell = [block for blocks in pages.values() for block in blocks if block.language == "sh"]
    failures = [f"NOT_RUN: no command matches {rule}" for rule in leave_out(shell)]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        furnish()
        for page, blocks in pages.items():
            if page.parent == REPOSITORY:
                quick_start(blocks.pop(0), shown=blocks.pop(0))
                os.environ["PORTARIA_KEY"] = readme_key
            elif any(block.language in ("sh", "python", "js") and block.text.strip() for block in blocks):
                new_tenant(with_demo=not any(has_command("demo", block) for block in blocks))
            failures += run_page(blocks)
    if failures:
        sys.exit("\n\n".join(failures))


def blocks_of(page):
    text = page.read_text()
    blocks = []
    for fence in FENCE.finditer(text):
        line = text.count("\n", 0, fence.start()) + 1
        source = textwrap.dedent(fence[3]).replace("cargo run --release --", "portaria")
        blocks.append(Block(f"{page.relative_to(REPOSITORY)}:{line}", fence[2], source))
    assert text.count("```") == 2 * len(blocks), f"{page} has a fence that was not understood"
    return blocks


def leave_out(blocks):
    """Takes the commands of NOT_RUN out. Gives the rules that matched none."""
    unused = set(NOT_RUN)
    for block in blocks:
        kept = []
        for command in re.split(r"(?<!\\)\n", block.text):
            if rule := next((rule for rule in NOT_RUN if re.search(rule, command)), None):
                unused.discard(rule)
                print(f"not run  {block.place}  {command}  ({NOT_RUN[rule]})")
            else:
                kept.append(command)
        block.text = "\n".join(kept)
    return unused


def has_command(name, block):
    return block.language == "sh" and re.search(rf"^(\w+=\S+ )*portaria {name}\b", block.text, re.MULTILINE)


def furnish():
    """What the manual takes its reader to have."""
    for name in ["samples", "evals", "config"]:
        shutil.copytree(REPOSITORY / name, name)
    shutil.copytree("samples", "policies")
    shutil.copy(REPOSITORY / "tests/fixtures/charges.xlsx", "cobranças.xlsx")
    line = "<STMTTRN><DTPOSTED>20260302<TRNAMT>18400.00<FITID>1<MEMO>PIX NF-2041</STMTTRN>"
    Path("extrato.ofx").write_text(f"OFXHEADER:100\n\n<OFX><ACCTID>42-1\n<BANKTRANLIST>{line}</BANKTRANLIST></OFX>")
    private_key = run(["openssl", "genpkey", "-algorithm", "RSA"])
    account = {"project_id": "farol", "client_email": "portaria@farol.example", "private_key": private_key}
    Path("service-account.json").write_text(json.dumps(account))
    Path("node_modules").symlink_to(Path(node_packages, "node_modules"))
    Path("bin").mkdir()
    Path("bin/portaria").symlink_to(binary)
    Path(".curlrc").write_text("fail-with-body\nsilent\nshow-error\n")
    # With a home of its own, an example can change nobody's files, and finds no model to spend time on.
    home = os.getcwd()
    os.environ.update(HOME=home, PATH=f"{home}/bin:{os.environ['PATH']}", HF_HUB_OFFLINE="1")
    os.environ.update(PORTARIA_URL=url, PORTARIA_ROOT_KEY=root_key)


def quick_start(command, shown):
    with serving(command.text) as banner:
        reply = json.loads(run_shell(re.search(r"^ *curl .*", banner, re.MULTILINE)[0]))
    answer = reply["choices"][0]["message"]["content"]
    expected = ".*".join(map(re.escape, shown.text.strip().split("…")))
    assert re.fullmatch(expected, answer.strip()), f"{shown.place} does not show the answer, which is:\n{answer}"
    assert reply["portaria"]["citations"], reply
    print(f"ran      {command.place}")


def new_tenant(with_demo):
    new = {"name": "Farol", "type": "business", "owner_email": "owner@farol.example", "legal_basis": "contract"}
    tenant = call("/admin/tenants", root_key, new)
    os.environ.update(TENANT=tenant["id"], PORTARIA_KEY=tenant["owner_key"])
    if with_demo:
        run(["portaria", "demo"])
        documents = lambda: call("/v1/documents", tenant["owner_key"])["data"]  # noqa: E731
        wait_for("the demo's documents", lambda: all(one["status"] != "pending" for one in documents()))


def run_page(blocks):
    """Gives a message for each block that failed."""
    failures, settings = [], ""
    for block in blocks:
        if block.language == "text" or not block.text.strip():
            continue
        text = re.sub(r"http://(127\.0\.0\.1|localhost):8080", url, block.text)
        text = text.replace("ptr_...", os.environ["PORTARIA_KEY"])
        try:
            match block.language:
                case "sh" if has_command("serve", block):
                    with serving(text):
                        pass
                case "sh":
                    run_shell(text)
                case "python":
                    run([sys.executable, "-c", text])
                case "js":
                    run(["node", "--input-type=module", "--eval", text])
                case "json":
                    json.loads(text)
                case "toml" if "entities" in tomllib.loads(text):
                    load_pack(text)
                case "toml":
                    # A page's settings add up, as an alias names a provider from further up.
                    load_settings(settings + text)
                    settings += text
                case other:
                    raise Failure(f"mark it sh, python, js, json, toml or text, and not {other!r}")
            print(f"ran      {block.place}")
        except (Failure, ValueError) as failure:
            failures.append(f"{block.place}: {failure}")
    return failures


def load_pack(text):
    folder = tempfile.mkdtemp(dir=".")
    Path(folder, "pack.toml").write_text(text)
    load_settings(f'packs.folder = "{folder}"')


def load_settings(text):
    Path("example.toml").write_text(text)
    keys = " ".join(f"{name}=invented" for name in re.findall(r'api_key_env = "(\w+)"', text))
    with serving(f"{keys} portaria serve --config example.toml --data-dir {tempfile.mkdtemp(dir='.')}"):
        pass


@contextmanager
def serving(command):
    """Runs a `portaria serve` line on a free port. Gives what it printed, once it is ready."""
    command = re.sub(r"\s+#.*| --listen \S+|\\\n", "", command).strip()
    if "\n" in command:
        raise Failure("`portaria serve` does not return, so give it a block of its own")
    output = Path("serve.log")
    with output.open("w") as log:
        line = f"exec env {command} --listen 127.0.0.1:0"
        server = subprocess.Popen(["bash", "-c", line], stdout=log, stderr=log)
    try:
        wait_for("the server", lambda: server.poll() is not None or "  curl " in output.read_text())
        if server.poll() is not None:
            raise Failure(output.read_text())
        yield output.read_text()
    finally:
        server.terminate()
        server.wait()


def run_shell(script):
    return run(["bash", "-euo", "pipefail", "-O", "inherit_errexit", "-c", script])


def run(command):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, errors="replace", start_new_session=True) as process:
        try:
            printed, errors = process.communicate(timeout=PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise Failure("it did not end") from None
    # The shell forgets the status of a curl inside another command's arguments.
    if process.returncode != 0 or "curl: (" in errors:
        raise Failure(f"exit status {process.returncode}\n{printed[-1000:]}\n{errors[-2000:]}")
    return printed


def call(path, key, body=None):
    request = urllib.request.Request(url + path, body and json.dumps(body).encode(), {"authorization": f"Bearer {key}"})
    with urllib.request.urlopen(request) as reply:
        return json.load(reply)


def wait_for(what, is_done):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not is_done():
        if time.monotonic() > deadline:
            raise Failure(f"waited in vain for {what}")
        time.sleep(0.05)


main()
