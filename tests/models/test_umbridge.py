"""Against the `umbridge` package's own server, in a process of its own on loopback."""

import base64
import contextlib
import http.server
import json
import subprocess
import sys
import threading
import time
import traceback

import numpy as np
import pytest
import umbridge

from lajax import ForwardModel, UMBridgeModel

SERVER = """
import os, socket, time
import umbridge
from aiohttp import web

class Model(umbridge.Model):
    def __init__(self, name, inputs, outputs, function):
        super().__init__(name)
        self.inputs, self.outputs, self.function = inputs, outputs, function
    def get_input_sizes(self, config): return self.inputs
    def get_output_sizes(self, config): return self.outputs
    def supports_evaluate(self): return self.function is not None
    def __call__(self, vectors, config): return self.function(vectors, config)

class Differentiable(Model):
    def supports_gradient(self): return True
    def gradient(self, out, wrt, vectors, sens, config):
        if config.get("action") == "fail": raise ValueError
        if self.name == "slope": return [-sens[0] * x for x in vectors[0]]
        (a,), (b, c) = vectors
        jacobian = [[[[b], [c]], [[a, 0], [0, a]]], [[[0]], [[1, 2 * c]]]][out][wrt]
        return [sum(s * x for s, x in zip(sens, column)) for column in zip(*jacobian)]

def products(vectors, config):
    (a,), (b, c) = vectors
    return [[a * b, a * c], [b + c * c]]

def awkward(vectors, config):
    action = config["action"]
    if action == "sleep": time.sleep(5)
    if action == "die": os._exit(1)
    if action == "too long": return [[0.0, 0.0]]
    return [[float(action)]]

def bowl(vectors, config):
    return [[-0.5 * sum((x - config.get("centre", 0)) ** 2 for x in vectors[0])]]

# serve_models has no option for the address, and would listen on every interface.
listener = socket.create_server(("127.0.0.1", 0))
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
print(listener.getsockname()[1], flush=True)
umbridge.serve_models([
    Model("posterior", [2], [1], bowl),
    Model("swap", [1, 2], [2, 1], lambda vectors, config: vectors[::-1]),
    Model("inf", [2], [1], awkward),
    Differentiable("slope", [2], [1], bowl),
    Differentiable("products", [1, 2], [2, 1], products),
    Model("idle", [2], [1], None),
], max_workers=4)
"""


@contextlib.contextmanager
def serve():
    command = [sys.executable, "-c", SERVER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def url():
    with serve() as address:
        yield address


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.mark.parametrize("executor", [None, 1])
def test_a_log_density_with_config(evaluate, points, url, executor):
    model = UMBridgeModel(url + "/", "posterior", {"centre": np.float32(2)})
    with evaluate(model, executor=executor) as evaluator:
        np.testing.assert_allclose(evaluator(points), -0.5 * ((points - 2) ** 2).sum(1), 1e-15)
    official = umbridge.HTTPModel(url, "posterior")([points[0].tolist()], {"centre": 2})
    assert evaluator.values[0] == official[0][0]


def test_a_simulator_with_several_input_and_output_vectors(evaluate, url):
    swap = UMBridgeModel(url, "swap")
    assert (swap.input_sizes, swap.output_sizes) == ((1, 2), (2, 1))
    with evaluate(ForwardModel(swap, lambda p, y: 0.0), {"a": 0, "b": [0, 0]}) as evaluator:
        assert evaluator(np.array([[2455000.1234, 2, 3]])).tolist() == [[2, 3, 2455000.1234]]


def test_the_servers_gradient_is_used_on_request(evaluate, points, url):
    assert isinstance(UMBridgeModel(url, "slope")(points[0]), np.ndarray)
    with evaluate(UMBridgeModel(url, "slope", gradient=True)) as evaluator:
        evaluator(points)
    np.testing.assert_array_equal(evaluator.gradients[:, 0], -points)
    model = ForwardModel(UMBridgeModel(url, "products", gradient=True), lambda p, y: 0.0)
    with evaluate(model, {"w": [0, 0], "a": 0}) as evaluator:
        evaluator(np.array([[2.0, 3, 5]]))
    assert evaluator.gradients[0].tolist() == [[3, 2, 0], [5, 0, 2], [0, 1, 10]]


@pytest.mark.parametrize(
    ("name", "message"), [("posterior", "does not support Gradient"), ("slope", "kept without")]
)
def test_a_gradient_that_cannot_be_had_costs_no_value(url, name, message):
    with pytest.warns(UserWarning, match=message):
        assert UMBridgeModel(url, name, {"action": "fail"}, gradient=True)([1.0, 1.0]) == -1


@pytest.mark.parametrize("value", ["nan", "-inf", "inf", "1e-300"])
def test_values_that_are_not_json(url, value):
    returned = UMBridgeModel(url, "inf", {"action": value})([0, 0])
    np.testing.assert_array_equal(returned, [float(value)])


def test_the_models_own_failure_can_be_zero_density(evaluate, points, url):
    model = UMBridgeModel(url, "inf", {"action": "not a number"})
    with pytest.raises(RuntimeError, match="server's log"):
        model(points[0])
    with evaluate(model, zero_density_errors=RuntimeError) as evaluator:
        assert evaluator(points[:1]) == -np.inf


@pytest.mark.parametrize("action", ["sleep", "die"])
def test_a_fault_of_the_server_is_never_zero_density(evaluate, points, action):
    with serve() as url:
        model = UMBridgeModel(url, "inf", {"action": action}, timeout=1)
        lenient = evaluate(model, zero_density_errors=(Exception, TimeoutError))
        with pytest.raises(ConnectionError, match=url), lenient:
            lenient(points)
    assert len(lenient.values) == 0


def test_an_invalid_output_is_the_models_error(url):
    with pytest.raises(RuntimeError, match="declared 1 but returned 2"):
        UMBridgeModel(url, "inf", {"action": "too long"})([0, 0])


def test_a_dict_is_sent_in_the_order_of_its_sorted_keys(url):
    assert UMBridgeModel(url, "swap")({"b": [2, 3], "a": 1}).tolist() == [2, 3, 1]


class LoadBalancer(http.server.BaseHTTPRequestHandler):
    """Answers as UM-Bridge's C++ load balancer does, after the mishaps set on its server."""

    REPLY = {"protocolVersion": 1.0, "models": ["m"], "support": {"Evaluate": True}}
    REPLY |= {"inputSizes": [2], "outputSizes": [1], "output": [[7]]}

    def do_POST(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.authorization = self.headers["Authorization"]
        time.sleep(self.server.queue_seconds * (self.path == "/ModelInfo"))
        mishap = self.server.mishaps.pop(0) if self.server.mishaps else None
        self.send_response(200 if mishap is None else 500)
        if mishap:
            self.send_header("EXCEPTION_WHAT", mishap)
        self.end_headers()
        self.wfile.write(json.dumps(self.REPLY).encode() if mishap is None else b"")

    do_GET = do_POST


@pytest.fixture
def balancer():
    with http.server.HTTPServer(("127.0.0.1", 0), LoadBalancer) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.mishaps, server.queue_seconds = [], 0
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(("failures", "value"), [(1, 7), (2, -np.inf)])
def test_a_bare_500_is_believed_the_second_time(evaluate, points, balancer, failures, value):
    with evaluate(UMBridgeModel(balancer.url), zero_density_errors=RuntimeError) as evaluator:
        balancer.mishaps = ["", None] * failures  # The server answers other questions meanwhile.
        assert evaluator(points[:1]) == value
    assert evaluator.num_evaluations == 2


@pytest.mark.parametrize("mishaps", [[""] * 9, ["POST request failed with error type 'Read'"]])
def test_a_lost_job_is_never_zero_density(evaluate, points, balancer, mishaps):
    with evaluate(UMBridgeModel(balancer.url), zero_density_errors=Exception) as evaluator:
        balancer.mishaps = mishaps
        with pytest.raises(ConnectionError, match="HTTP 500"):
            evaluator(points[:1])


def test_a_cpp_servers_exception_is_quoted(balancer):
    model, balancer.mishaps = UMBridgeModel(balancer.url), ["negative viscosity"]
    with pytest.raises(RuntimeError, match="failed: negative viscosity"):
        model([0, 0])


@pytest.mark.parametrize("timeout", [None, 3600])
def test_the_handshake_waits_for_the_queue(balancer, monkeypatch, timeout):
    monkeypatch.setattr("lajax.models.umbridge.HANDSHAKE_SECONDS", 0.5)
    balancer.queue_seconds = 0.7
    assert UMBridgeModel(balancer.url, timeout=timeout).input_sizes == (2,)


def test_a_password_is_sent_and_never_shown(balancer):
    address = balancer.url.replace("//", "//ada:s3cret%2F@")
    model = UMBridgeModel(address)
    assert model([0, 0]) == 7 and "s3cret" not in repr(model)
    assert balancer.authorization == f"Basic {base64.b64encode(b'ada:s3cret/').decode()}"
    balancer.mishaps = [""]
    for mistaken in (address, address.removeprefix("http://"), address.replace("%2F", "/")):
        with pytest.raises((ConnectionError, ValueError), match="127.0.0.1") as caught:
            UMBridgeModel(mistaken)
        assert "s3cret" not in "".join(traceback.format_exception(caught.value))


def test_mistakes_are_named(url):
    for name in (None, "prior"):
        with pytest.raises(ValueError, match="'posterior', 'swap', 'inf'"):
            UMBridgeModel(url, name)
    with pytest.raises(ValueError, match="does not support Evaluate"):
        UMBridgeModel(url, "idle")
    with pytest.raises(ValueError, match="takes 2 numbers, but was given 3"):
        UMBridgeModel(url, "posterior")(np.zeros(3))
    with pytest.raises(TypeError, match="config"):
        UMBridgeModel(url, "posterior", {"solver": print})
    with pytest.raises(ValueError, match="url must start"):
        UMBridgeModel(url.removeprefix("http://"))
    with pytest.raises(ConnectionError, match="HTTP 404"):
        UMBridgeModel(url + "/elsewhere")
