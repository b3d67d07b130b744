"""What do many outputs cost the sampler? python -m benchmarks.outputs"""

import argparse
import time

import jax.numpy as jnp
import numpy as np

import lajax

TRUTH = np.array([1.0, 0.4, 0.15])


def measure(size: int) -> tuple[int, float, float]:
    """Calls, the sampler's CPU time, and its worst mean's error against Laplace's approximation."""
    grid, in_model = np.linspace(0, 1, size), [0.0]

    def curve(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-0.5 * ((grid - x[1]) / x[2]) ** 2)

    def simulate(x: np.ndarray) -> np.ndarray:
        started = time.process_time()
        outputs = curve(x)
        in_model[0] += time.process_time() - started
        return outputs

    # The noise grows with the outputs, so that the posterior keeps its width.
    noise = 0.004 * size**0.5
    data = curve(TRUTH)
    model = lajax.ForwardModel(simulate, lambda x, y: -0.5 * jnp.sum(((data - y) / noise) ** 2))
    started = time.process_time()
    result = lajax.sample(0, model, [0.7, 0.5, 0.2], progress=False)
    seconds = time.process_time() - started - in_model[0]
    draws = result.draws.reshape(-1, 3)
    return result.num_evaluations, seconds, np.max(np.abs(draws.mean(0) - TRUTH) / draws.std(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    sizes = [1000] if parser.parse_args().quick else [999, 1000, 10_000, 100_000]
    # The first run compiles what all of them share, and is not shown unless it is alone.
    rows = {size: measure(size) for size in sizes}
    print(
        "| Outputs | Calls | CPU, s | Against 1,000 | Error of the means |\n| --- | --- | --- | "
        "--- | --- |"
    )
    for size, (calls, seconds, error) in list(rows.items())[-3:]:
        print(
            f"| {size:,} | {calls} | {seconds:.1f} | {seconds / rows[1000][1]:.1f} | {error:.2f} |"
        )


if __name__ == "__main__":
    main()
