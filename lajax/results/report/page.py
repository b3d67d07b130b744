"""The report's sections, in the order of a reader's questions."""

import itertools
from collections.abc import Callable, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import rankdata

from lajax.results import summary
from lajax.results.analysis.fit import DOUBTFUL, POOR, GoodnessOfFit
from lajax.results.analysis.identifiability import Identifiability
from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.analysis.observed import Observed
from lajax.results.analysis.trade_offs import in_words
from lajax.results.diagnostics import Diagnostics
from lajax.results.report import charts
from lajax.results.report.markup import Markup, joined, table, tag

# How many are shown at first. The rest are folded away.
NUM_ROWS, NUM_MARGINALS, NUM_FITS, NUM_SENTENCES = 20, 12, 6, 10
MAX_PAIRS = 12
MAX_FITS = 60

HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
)
TONES = {"well determined": "good", "fixed": "plain", "prior unknown": "plain", "": "plain"}


class Contents(NamedTuple):
    """What a report shows of a result."""

    text: summary.Text
    parameters: summary.Table
    """With each periodic coordinate in one piece."""
    derived: summary.Table
    diagnostics: Diagnostics
    priors: MarginalPriors
    identifiability: Identifiability
    contraction: Float[np.ndarray, " d"]
    fit: GoodnessOfFit | None
    observed: tuple[Observed, ...]
    outputs: Float[np.ndarray, "3 n"] | None
    """Quantiles of a simulator's outputs, if the run had no `Observations`."""


def page(contents: Contents) -> str:
    sections = {
        "Estimates": _estimates(contents),
        "Marginals": _marginals(contents),
        "Pairs": _pairs(contents),
        "Fit to the data": _fit(contents),
        "Identifiability": _identifiability(contents),
        "Model calls": _calls(contents),
    }
    anchors = {title: title.split()[0].lower() for title in sections if sections[title]}
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag("head", HEAD, tag("title", "Posterior report"), tag("style", Markup(style)))
    body = tag(
        "main",
        tag("header", tag("h1", "Posterior report"), tag("p", contents.text.title, class_="lead")),
        tag("div", _verdict(contents), _fit_card(contents), _data_card(contents), class_="cards"),
        tag("nav", (tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        (tag("section", tag("h2", x), sections[x], id=anchor) for x, anchor in anchors.items()),
        tag("footer", "Made by lajax, from the run's draws and its surrogate of the model."),
        class_="few"
        if len(_varying(contents.parameters) + _varying(contents.derived)) == 2
        else "",
    )
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', body), lang='en')}\n"


def _card(question: str, tone: str, answer: str, *details: Markup) -> Markup:
    return tag("div", tag("h2", question), tag("strong", answer), details, class_=f"card {tone}")


def _verdict(contents: Contents) -> Markup:
    question = "Can the draws be trusted?"
    if problems := contents.diagnostics.problems:
        warning = tag("p", "Do not rely on anything below until this is mended:")
        return _card(
            question, "bad whole", "No: the run has not converged", warning, _list(problems)
        )
    detail = "Every check passed. That is about the computation, not about the model being right."
    return _card(question, "good", "Yes: the run converged", tag("p", detail))


def _fit_card(contents: Contents) -> Markup:
    question, fit = "Does the model fit the data?", contents.fit
    if fit is None or np.isnan(fit.p_value):
        detail = str(fit or "That needs a simulator, with its data given as lajax.Observations.")
        return _card(question, "plain", "Not checked", tag("p", detail))
    answers = [("bad", "No"), ("warn", "It is doubtful"), ("good", "No misfit was found")]
    tone, answer = answers[(fit.p_value >= POOR) + (fit.p_value >= DOUBTFUL)]
    return _card(question, tone, answer, tag("p", str(fit)))


def _data_card(contents: Contents) -> Markup:
    question, found = "What did the data determine?", contents.identifiability
    verdicts = [verdict for verdict in found._verdicts.values() if verdict != "fixed"]
    flaws = {
        "Known only together": [
            x.expression or f"({in_words(x.names, 4)})" for x in found.trade_offs
        ],
        "Left free": found.free,
        "Limited on one side only": list(found.one_sided),
        "Narrowed in part": [n for n, v in found._verdicts.items() if v == "partly determined"],
    }
    details = [
        tag("p", f"{flaw}: {in_words(list(names), 4)}.") for flaw, names in flaws.items() if names
    ]
    tone, count = "warn" if details else "good", verdicts.count("well determined")
    if set(verdicts) <= {"", "prior unknown"}:
        tone, answer, details = "plain", "Not known", [tag("p", x) for x in found._sentences]
    elif count == len(verdicts):
        answer, details = "Every parameter", [tag("p", "None is left free, and none trades off.")]
    elif count:
        answer = f"{count} of {len(verdicts)} parameters well"
    else:
        answer = "Not every parameter" if "prior unknown" in verdicts else "No parameter well"
    return _card(question, tone, answer, *details)


def _estimates(contents: Contents) -> Markup:
    order, verdicts = contents.parameters.order, contents.identifiability._verdicts
    rows = []
    for (name, *figures), index in itertools.zip_longest(contents.text.rows, order):
        verdict = "derived" if index is None else verdicts[name]
        tone = "plain" if index is None else TONES.get(verdict, "warn")
        share = np.nan if index is None else contents.contraction[index]
        pill = tag("span", verdict, class_=f"pill {tone}") if verdict else ""
        rows.append([name, *figures[:4], _contraction(share), pill, *figures[4:]])
    header = ["", "mean", "sd", "5%", "95%", "contraction", "", "bulk ESS", "tail ESS", "R-hat"]
    return joined(
        _guide(
            "90% of the posterior lies between the 5% and 95% points. The contraction is how much "
            "of the prior's variance the data removed."
        ),
        _folded(rows, NUM_ROWS, lambda some: table(header, some)),
        (tag("p", finding) for finding in contents.text.findings),
    )


def _contraction(share: float) -> str:
    if np.isnan(share):
        return "-"
    text = "< 0" if share < -0.995 else "> 99.9%" if share > 0.999 else f"{share:z.1%}"
    return joined(text, _bar(share))


def _bar(share: float) -> Markup:
    return tag("span", tag("span", style=f"width:{np.clip(share, 0, 1):.1%}"), class_="bar")


def _marginals(contents: Contents) -> Markup:
    (names, draws, order), derived = contents.parameters, contents.derived
    verdicts, periods = contents.identifiability._verdicts, contents.diagnostics.periods
    figures = []
    for i in _varying(contents.parameters):
        prior = contents.priors.quantiles[:, i]
        if periods is not None and periods[i]:  # The draws were moved round the circle.
            prior = prior - prior[0] + draws[..., i].min()
        figures.append(charts.marginal(names[i], verdicts[names[i]], draws[..., i].ravel(), prior))
    for i in _varying(derived)[: summary.MAX_DERIVED_ROWS]:
        values = derived.draws[..., i].ravel()
        figures.append(charts.marginal(derived.names[i], "derived", values, np.array([np.nan])))
    has_priors = not np.isnan(contents.priors.quantiles[0, order]).all()
    guide = "The posterior of each parameter by itself." + has_priors * (
        " The dashed line is its prior, on the same scale: where it lies flat on the axis, the "
        "prior was far wider."
    )
    return joined([_guide(guide), _folded(figures, NUM_MARGINALS, _grid)] if figures else [])


def _varying(columns: summary.Table) -> list[int]:
    """Those with more than one finite value, in the user's order."""
    finite = ((i, x[np.isfinite(x)]) for i in columns.order for x in [columns.draws[..., i]])
    return [i for i, values in finite if values.size and np.ptp(values) > 0]


def _pairs(contents: Contents) -> Markup:
    order = _varying(contents.parameters)
    if len(order) < 2:
        return Markup()
    names = [contents.parameters.names[i] for i in order]
    draws = contents.parameters.draws[..., order].reshape(-1, len(order))
    correlations = np.corrcoef(rankdata(draws, axis=0).T)
    traded = [
        set(each.names) for each in contents.identifiability.trade_offs if len(each.names) < 4
    ]

    def interest(pair: tuple[int, int]) -> float:
        return abs(correlations[pair]) + any({names[i] for i in pair} <= each for each in traded)

    pairs = sorted(itertools.combinations(range(len(order)), 2), key=interest, reverse=True)
    which = f"the {MAX_PAIRS} most related of {len(pairs):,} pairs"
    return joined(
        _guide(
            f"Draws of {which if len(pairs) > MAX_PAIRS else 'each pair'}, with the rank "
            "correlation ρ. A thin line or curve means that one can make up for the other."
        ),
        _grid(
            [
                charts.pair(
                    (names[i], names[j]), f"ρ = {correlations[i, j]:z.2f}", draws[:, [i, j]]
                )
                for i, j in pairs[:MAX_PAIRS]
            ]
        ),
    )


def _fit(contents: Contents) -> Markup:
    fit = contents.fit
    if fit is None:
        if contents.outputs is None:
            return Markup()
        guide = (
            "The run's data are not known here. These are its outputs: the median, and 90% band."
        )
        return joined(_guide(guide), _grid([charts.outputs(contents.outputs)], "wide"))
    pairs = list(zip(contents.observed, fit.fits, strict=True))
    if len(pairs) > NUM_FITS:
        pairs.sort(key=lambda pair: pair[1].p_value)
    figures = list(
        itertools.islice(itertools.chain(*itertools.starmap(charts.fits, pairs)), MAX_FITS)
    )
    worst = [(x.label, f"{x.observed:.5g}", f"{x.predicted:.5g}", f"{x.z:z.1f}") for x in fit.worst]
    largest = tag(
        "div", tag("h3", "The largest residuals"), table(["", "data", "model", "z"], worst)
    )
    is_cut = len(figures) == MAX_FITS
    figures.insert(NUM_FITS - 1, largest)
    return joined(
        tag("p", str(fit)),
        _guide(
            "Dots are the data. The dark band holds 90% of the model's outputs, and the pale one "
            "90% of new measurements. If the model is right, the residuals show no pattern, and "
            "19 in 20 lie within ±2. Those beyond ±3 are red."
            + " The worst-fitting data sets come first." * (len(pairs) > NUM_FITS)
            + f" Only {MAX_FITS} charts are drawn." * is_cut
        ),
        _folded(figures, NUM_FITS, lambda some: _grid(some, "wide")),
    )


def _identifiability(contents: Contents) -> Markup:
    return _folded(contents.identifiability._sentences, NUM_SENTENCES, _list)


def _calls(contents: Contents) -> Markup:
    diagnostics, parts = contents.diagnostics, []
    if stages := {name: count for name, count in diagnostics.calls_by_stage.items() if count}:
        rows = [(x, joined(f"{n:,}", _bar(n / sum(stages.values())))) for x, n in stages.items()]
        parts.append(table(["stage", "calls"], rows))
    if np.isfinite(diagnostics.actual + diagnostics.predicted).any():
        parts.append(charts.held_out(diagnostics.predicted, diagnostics.actual))
    return joined(
        _guide(
            f"{contents.text.title}. The draws come from a surrogate, which was fitted to the "
            "model's results and then tested at draws that it had not seen."
        ),
        _grid(parts, "wide"),
        _list(contents.text.checks),
    )


def _guide(text: str) -> Markup:
    return tag("p", text, class_="guide")


def _list(sentences: Sequence[str]) -> Markup:
    return tag("ul", (tag("li", str(sentence)) for sentence in sentences))


def _grid(figures: Sequence[Markup], kind: str = "") -> Markup:
    return tag("div", figures, class_=f"figures {kind}".strip())


def _folded(items: Sequence, count: int, show: Callable[[Sequence], Markup]) -> Markup:
    if len(items) <= 1.5 * count:
        return show(items)
    rest = tag("details", tag("summary", f"{len(items) - count:,} more"), show(items[count:]))
    return joined(show(items[:count]), rest)
