import hashlib
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import common_axes_classifier
import copying_task
import demo
import flury_data
import paper
import pytest
import torch
import train
from torch.testing import assert_close

from tests.matrices import BASES
from tests.processes import ENVIRONMENT, ROOT
from torch_plr._map.precision import has_float64


def test_demo(capsys):
    assert demo.train_layer() < 1e-4
    demo.compare_penguins()
    assert "2114.471" in capsys.readouterr().out


def test_rnn_solves_the_copying_task():
    assert copying_task.main(["--hidden=48", "--length=4", "--delay=20", "--steps=200"]) > 0.99


def test_a_classifier_trains_through_common_eigh():
    assert common_axes_classifier.main(["--seeds=1", "--steps=30"])["cpc"] > 0.85


@pytest.mark.parametrize("precision", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("base", BASES)
def test_training_resumes_exactly(precision, base, tmp_path, device):
    if precision == "float16" and not has_float64(device):
        pytest.skip("torch's GradScaler computes in float64")
    options = ["--width=16", f"--base={base}", f"--precision={precision}", f"--device={device}"]
    saved = [*options, f"--checkpoint={tmp_path / 'run.pt'}"]
    train.main([*saved, "--steps=15"])
    resumed, whole = (
        train.main([*saved, "--steps=40", "--resume"]),
        train.main([*options, "--steps=40"]),
    )
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    x, labels = (part.to(device) for part in train.make_batch(99))
    assert (whole(x).argmax(-1) == labels).float().mean() > 0.4


def test_compiled_and_capturable_training_match_the_eager_run(monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager"))
    options = ["--width=16", "--steps=10"]
    found, eager = (
        train.main([*options, *more]) for more in (["--compile", "--capture"], ["--base=dense"])
    )
    x, _ = train.make_batch(99)
    assert_close(found(x), eager(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("version", "base"), [(1, "frame"), (2, "dense")])
def test_a_run_of_each_release_resumes(version, base, tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"training_v{version}.pt", tmp_path)
    expected = torch.load(path, weights_only=True)["weights_at_step_40"]
    model = train.main(
        ["--width=8", "--steps=40", f"--base={base}", f"--checkpoint={path}", "--resume"]
    )
    assert_close([layer.weight for layer in model[::2]], expected, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_training_under_torchrun(tmp_path):
    options = ["--width=16", "--steps=30"]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    script = [ROOT / "examples" / "train.py", *options, f"--checkpoint={tmp_path / 'run.pt'}"]
    subprocess.run([sys.executable, *launch, *script], env=ENVIRONMENT, check=True, timeout=240)
    state = torch.load(tmp_path / "run.pt", weights_only=True)["model"]
    assert_close(state, train.main(options).state_dict(), atol=1e-4, rtol=0)


@pytest.fixture
def serve(monkeypatch, tmp_path):
    """Points the downloads at a folder, served on loopback, and at an empty cache."""
    servers = []

    def start(folder):
        handler = partial(SimpleHTTPRequestHandler, directory=folder)
        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), handler))
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(flury_data, "URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("FLURY_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_paper_from_a_folder_and_from_a_download(flury, serve, tmp_path, capsys):
    serve(flury)
    paper.main(["--data", str(flury), "--output", str(tmp_path)])
    text = capsys.readouterr().out
    assert not (tmp_path / "cache").exists()
    paper.main(["--output", str(tmp_path)])
    assert capsys.readouterr().out == text
    assert len(list(tmp_path.glob("*.png"))) == 3
    rows = [" ".join(line.split()) for line in text.splitlines()]
    assert "N-PC 18 1178.091 2320.182 2256.159 | 19 1178.091 2320.182 2256.159" in rows
    assert "Q, shared, MFB -0.783 0.546 -0.298 | -0.783 0.546 -0.298" in rows
    assert "N-CPC against N-PC 16.134 3 0.001" in rows


def test_download_verifies_checksums(serve, tmp_path, monkeypatch):
    serve(tmp_path)
    (tmp_path / "microtus.rda").write_bytes(b"other")
    with pytest.raises(ValueError, match="SHA256"):
        flury_data.download()
    monkeypatch.setattr(
        flury_data, "SHA256", {"microtus.rda": hashlib.sha256(b"other").hexdigest()}
    )
    assert (flury_data.download() / "microtus.rda").read_bytes() == b"other"
