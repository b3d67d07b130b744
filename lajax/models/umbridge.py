"""A model behind a UM-Bridge server.

The `umbridge` package's own client waits for ever, and cannot read the bare ``nan`` and ``-inf``
that its server writes, so this module speaks version 1.0 of the protocol itself.
"""

import base64
import http.client
import json
import math
import re
import urllib.error
import urllib.parse
import urllib.request
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from lajax.models.options import checked_timeout
from lajax.models.outputs import WithGradient
from lajax.target.layout import Layout

PROTOCOL_VERSION = 1.0
# The requests that run the model.
MODEL_ROUTES = ("Evaluate", "Gradient")
# Seconds allowed for a question that runs no model. Longer suits a server that is still starting;
# shorter reports a wrong address sooner.
HANDSHAKE_SECONDS = 60.0
# A load balancer answers a question about a model by queueing up to this many jobs, one by one.
JOBS_PER_QUESTION = 4
# How UM-Bridge's C++ client, and so its load balancer, reports that a job no longer answers.
LOST_JOB = "failed with error type"


class UMBridgeModel:
    """A UM-Bridge model as a function: use it as a log-density, or in a `ForwardModel`.

    The position is flattened, with a dict's entries in the order of their sorted keys, and split
    over the server's input vectors. Its output vectors are joined into one.

    Parameters
    ----------
    url
        The server, such as ``"http://localhost:4242"``. A ``user:password@`` before the host is
        sent by HTTP basic authentication, and never shown.
    name
        Which of its models to use. May be left out if it has only one.
    config
        Options for the model, sent as JSON with every request.
    timeout
        Seconds to wait for an evaluation before raising `ConnectionError`, time in the server's
        queue included.
    gradient
        Whether to return derivatives too, as a `WithGradient`, if the server offers ``Gradient``.
        That takes a further request for each output number and input vector.

    Attributes
    ----------
    input_sizes, output_sizes
        The length of each of the model's input and output vectors.

    Examples
    --------
    >>> posterior = lajax.UMBridgeModel("http://localhost:4242", "posterior", {"level": 2})
    >>> result = lajax.sample(key, posterior, np.zeros(sum(posterior.input_sizes)))
    """

    def __init__(
        self,
        url: str,
        name: str | None = None,
        config: dict[str, Any] | None = None,
        *,
        timeout: float | None = None,
        gradient: bool = False,
    ) -> None:
        if not isinstance(gradient, bool | np.bool_):
            raise TypeError(f"gradient must be True or False; got {gradient!r}.")
        self._url, self._authorization = _split_credentials(url)
        self._config = _as_json(config)
        self._timeout = checked_timeout(timeout)
        self._name = self._choose_model(name)
        support = self._ask("ModelInfo", "support", {"name": self._name})
        if not support.get("Evaluate"):
            raise ValueError(f"The UM-Bridge model {self._name!r} does not support Evaluate.")
        self._has_gradient = bool(gradient and support.get("Gradient"))
        if gradient and not self._has_gradient:
            warnings.warn(
                f"The UM-Bridge model {self._name!r} does not support Gradient, so only its values "
                "are used.",
                stacklevel=2,
            )
        request = {"name": self._name, "config": self._config}
        self.input_sizes = tuple(self._ask("InputSizes", "inputSizes", request))
        self.output_sizes = tuple(self._ask("OutputSizes", "outputSizes", request))

    def __call__(self, position: PyTree) -> Float[np.ndarray, " outputs"] | WithGradient:
        # JAX lists a dict's leaves by sorted key, whatever order the dict itself has.
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(position)]).astype(float)
        if flat.size != sum(self.input_sizes):
            raise ValueError(
                f"The UM-Bridge model {self._name!r} takes {sum(self.input_sizes)} numbers, "
                f"but was given {flat.size}."
            )
        # The outer list holds the input vectors of one evaluation. It is not a batch.
        vectors = [part.tolist() for part in np.split(flat, np.cumsum(self.input_sizes)[:-1])]
        request = {"name": self._name, "input": vectors, "config": self._config}
        output = self._ask("Evaluate", "output", request)
        # Servers in other languages write NaN as null, which NumPy reads back as NaN.
        value = np.concatenate([np.array(vector, dtype=np.float64) for vector in output])
        if not self._has_gradient or not np.isfinite(value).any():
            return value
        try:
            return WithGradient(
                value, Layout.of(position).unflatten(self._jacobian(request, value))
            )
        except (RuntimeError, ConnectionError) as error:  # The value has been paid for.
            warnings.warn(f"A value is kept without its gradient. {error}", stacklevel=2)
            return value

    def __repr__(self) -> str:
        return f"UMBridgeModel({self._url!r}, {self._name!r}, {self._config!r})"

    def _jacobian(
        self, request: dict[str, Any], value: np.ndarray
    ) -> Float[np.ndarray, "outputs inputs"]:
        """`Gradient` gives sens·J for one pair of vectors, so a row takes a unit vector as sens."""
        entries = [(out, i) for out, size in enumerate(self.output_sizes) for i in range(size)]
        jacobian = np.full((len(entries), sum(self.input_sizes)), np.nan)
        for row in np.flatnonzero(np.isfinite(value)):
            out, entry = entries[row]
            sens = np.eye(1, self.output_sizes[out], entry)[0].tolist()
            parts = [
                self._ask("Gradient", "output", request | {"outWrt": out, "inWrt": i, "sens": sens})
                for i in range(len(self.input_sizes))
            ]
            if tuple(map(len, parts)) != self.input_sizes:
                raise RuntimeError(f"The UM-Bridge model {self._name!r} gave one of another size.")
            jacobian[row] = np.concatenate([np.array(part, np.float64) for part in parts])
        return jacobian

    def _choose_model(self, name: str | None) -> str:
        if (version := self._ask("Info", "protocolVersion")) != PROTOCOL_VERSION:
            raise ConnectionError(
                f"{self._url} speaks UM-Bridge protocol {version}, not {PROTOCOL_VERSION}."
            )
        names = self._ask("Info", "models")
        if name is None and len(names) == 1:
            return names[0]
        if name is None or name not in names:
            raise ValueError(f"name must be one of the server's models, {names}; got {name!r}.")
        return name

    def _ask(self, route: str, field: str, request: dict[str, Any] | None = None) -> Any:
        """One field of the server's reply. Only a failure of the model is not a ConnectionError."""
        response, text = self._fetch(route, request)
        reply = _parse(text)
        if response.status == 200 and field in reply:
            return reply[field]
        # A C++ server sends its exception's message as a header.
        cause = response.headers.get("EXCEPTION_WHAT", "")
        failed = f"The UM-Bridge model {self._name!r} failed" if route in MODEL_ROUTES else None
        error = reply.get("error")
        if failed and isinstance(error, dict) and error.get("type") == "InvalidOutput":
            raise RuntimeError(f"{failed}: {error.get('message')}")
        if failed and response.status == 500 and not reply and LOST_JOB not in cause:
            # A load balancer that can start no job at all gives this answer to every question.
            self._ask("InputSizes", "inputSizes", {"name": self._name, "config": self._config})
            detail = f": {cause}" if cause else ". The cause is in the server's log."
            raise RuntimeError(failed + detail) from response  # The status earns it a retry.
        raise ConnectionError(
            f"{self._url}/{route} did not give a UM-Bridge {field} (HTTP {response.status}): "
            f"{cause or text[:500]}"
        )

    def _fetch(self, route: str, body: dict[str, Any] | None) -> tuple[Any, str]:
        """The response, which is an `HTTPError` if the server refused, and its text."""
        url, data = f"{self._url}/{route}", None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
        if self._authorization:
            request.add_unredirected_header("Authorization", self._authorization)
        try:
            try:
                response = urllib.request.urlopen(request, timeout=self._patience(route))
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                return response, response.read().decode(errors="replace")
        except (OSError, http.client.HTTPException) as error:
            message = f"No answer from the UM-Bridge server at {url}: {error}"
            raise ConnectionError(message) from error

    def _patience(self, route: str) -> float | None:
        """Seconds to wait for an answer. Only `Info` never waits in a load balancer's queue."""
        if route in MODEL_ROUTES:
            return self._timeout
        if self._timeout is None:
            return HANDSHAKE_SECONDS if route == "Info" else None
        return max(HANDSHAKE_SECONDS, JOBS_PER_QUESTION * self._timeout)


def _split_credentials(url: Any) -> tuple[str, str | None]:
    """The address without a user and password, and the Authorization header that holds them."""
    shown = re.sub(r"^(\w+://)?.*@", r"\1", str(url))
    if not isinstance(url, str) or not url.startswith(("http://", "https://")):
        raise ValueError(f"url must start with http:// or https://; got {shown!r}.")
    try:
        parts = urllib.parse.urlsplit(url)
        _ = parts.port
    except ValueError:  # Its message may quote the password.
        raise ValueError(
            f"url has no valid host and port; got {shown!r}. In a password, write /, ?, # and "
            "brackets with percent escapes."
        ) from None
    address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
    if parts.username is None:
        return address, None
    credentials = urllib.parse.unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
    return address, f"Basic {base64.b64encode(credentials).decode()}"


def _parse(text: str) -> dict[str, Any]:
    """The JSON object in `text`, which may hold Python's nan and inf. Empty if there is none."""
    spelled = {"nan": json.dumps(math.nan), "inf": json.dumps(math.inf)}
    # Quoted strings are matched too, so that they are passed over.
    text = re.sub(r'"(?:[^"\\]|\\.)*"|\b(nan|inf)\b', lambda m: spelled.get(m[1], m[0]), text)
    try:
        reply = json.loads(text)
    except ValueError:
        return {}
    return reply if isinstance(reply, dict) else {}


def _as_json(config: Any) -> dict[str, Any]:
    """A copy of `config` in plain types, so that later changes to it do not change the model."""
    if config is None:
        return {}
    try:
        return json.loads(json.dumps({**config}, default=lambda array: array.tolist()))
    except (TypeError, AttributeError):
        raise TypeError(f"config must be a dict that JSON can hold; got {config!r}.") from None
