"""A live TensorBoard, and a real notebook kernel."""

import json
import socket
import subprocess
import sys
import urllib.parse
import urllib.request

import nbclient
import nbformat
import pytest
import toys
from helpers import ROOT, wait_until


@pytest.mark.parametrize("fast", ["true", "false"])
def test_an_open_tensorboard_follows_a_resumed_run(train, tmp_path, monkeypatch, fast):
    logs, crashed = tmp_path / "logs", tmp_path / "checkpoint"
    for name in "ab":  # with the same relative --out
        (logs / name).mkdir(parents=True)
        monkeypatch.chdir(logs / name)
        train(toys.drift, out="run", max_generations=3, max_episode_steps=9)
    folder = logs / "b" / "run"
    (folder / "events.out.tfevents.1.mine").touch()
    crashed.write_bytes((folder / "checkpoint.pt").read_bytes())
    before = train(toys.drift, resume=folder, max_generations=8).history["env_steps"]

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    flags = f"--host 127.0.0.1 --port {port} --reload_interval 1 --load_fast {fast}".split()
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", logs, *flags]
    local = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(path, **query):
        url = f"http://127.0.0.1:{port}/data/plugin/{path}?{urllib.parse.urlencode(query)}"
        try:
            with local.open(url, timeout=10) as reply:
                return json.load(reply)
        except OSError:
            return []

    def shown():
        return [point[1] for point in get("scalars/scalars", run="b/run", tag="return/mean")]

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: shown() == before, 60)
            (folder / "checkpoint.pt").write_bytes(crashed.read_bytes())  # as after a crash
            after = train(toys.drift, resume=folder, max_generations=10).history["env_steps"]
            wait_until(lambda: shown() == after, 60)
            columns = get("hparams/experiment", request="{}")["hparamInfos"]
            request = {"sliceSize": 9, "allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS"]}
            groups = get("hparams/session_groups", request=json.dumps(request))["sessionGroups"]
        finally:
            server.terminate()
    types = {column["name"]: column["type"] for column in columns}
    assert [types[name] for name in ("sigma", "max_steps", "bias", "env_kwargs")] == [
        f"DATA_TYPE_{kind}" for kind in ("FLOAT64", "FLOAT64", "BOOL", "STRING")
    ]
    assert [group["hparams"]["max_episode_steps"] for group in groups] == [9, 9]
    assert (folder / "events.out.tfevents.1.mine").exists()


def test_a_notebook_gets_a_bar_a_summary_and_one_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cells = [
        "import torchtpa\nresult = torchtpa.train('CartPole-v1', out='<b>', eval_episodes=5)",
        "result",
        "result.plot()",
    ]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(book, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    training, summary, plot = (cell.outputs for cell in book.cells)
    (bar,) = [output.data["text/html"] for output in training if "data" in output]
    assert "<progress" in bar and "sigma" in bar
    assert (
        "(solved)" in summary[0].data["text/html"] and "&lt;b&gt;" in summary[0].data["text/html"]
    )
    assert [list(output.data) for output in plot] == [["image/png"]]
