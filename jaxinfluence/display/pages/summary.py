"""The report's opening paragraph: the verdict, and then what the fit rests on."""

from jaxinfluence.diagnostics.verdict import REAL_MOVE, Evidence, Trial, Verdict, positions
from jaxinfluence.display.pages.effects import effect_sentences
from jaxinfluence.display.pages.phrases import Phrases, joined

_TOLD = 3  # findings of one kind that get a sentence


def _findings(words: Phrases, evidence: Evidence) -> list[str]:
    sentences = []
    for found in evidence.of_kind("outliers"):
        verdict = words.are(found.trial.cases, "is an outlier: it does", "are outliers: they do")
        sentences += [f"{verdict} not follow the model that fits the rest."]
        sentences += [words.finding(found, just_named=True)]
    if good := evidence.good_leverage:
        subject = words.are(good, "is a good leverage point", "are good leverage points")
        sentences.append(f"{subject}: far out, but in line with the fit without the outliers.")
    if leaned := evidence.of_kind("vital", "unusual"):
        also = "also " if sentences else ""
        sentences.append(f"The fit {also}leans heavily on {words.cases(positions(leaned))}.")
        sentences += [words.finding(found, len(leaned) == 1) for found in leaned[:_TOLD]]
    return sentences


def _doubts(words: Phrases, evidence: Evidence) -> list[str]:
    if near := evidence.borderline:
        subject = words.are(near, "is", "are")
        sentences = [f"{subject} borderline: data that follow the model now and then do as much."]
        told = [trial.cases for trial in evidence.leading[:2]]
        untold = [d for d in evidence.doubts if d.aside or d.trial.cases not in told]
        return sentences + [words.finding(d, set(d.trial.cases) == set(near)) for d in untold[:1]]
    return [
        f"{words.are(doubt.trial.cases, 'lies', 'lie')} beyond a gap in the forward search. "
        f"{words.finding(doubt, just_named=True)}"
        for doubt in evidence.of_kind("suspects")
    ]


def worth_telling(leading: list[Trial]) -> list[Trial]:
    """The leading case and pair, and the first larger set that shows something new.

    That is a change of significance that no smaller set makes, or masking: m cases that pull the
    same way displace the fit about m² times as far as one, and a masked set does more.
    """
    for rank, trial in enumerate(leading[2:], 2):
        smaller = [other for other in leading[:rank] if not other.failure]
        seen = {i for t in smaller for i, words in t.reversals.items() if "significance" in words}
        tips = any("significance" in words for i, words in trial.reversals.items() if i not in seen)
        rate = trial.displacement / len(trial.cases) ** 2
        masked = all(rate > other.displacement / len(other.cases) ** 2 for other in smaller)
        if trial.reach >= REAL_MOVE and (tips or masked):
            return [*leading[:2], trial]
    return leading[:2]


def _leading(words: Phrases, evidence: Evidence) -> list[str]:
    told = {f.trial.cases for f in evidence.findings if not f.aside}
    if not evidence.borderline:
        told |= {doubt.trial.cases for doubt in evidence.of_kind("suspects") if not doubt.aside}
    trials = [t for t in worth_telling(evidence.leading) if t.vital or not t.failure]
    sentences, among = [], " of the whole fit" if evidence.of_kind("outliers") else ""
    for trial in trials[:2] if evidence.findings else trials:
        size = len(trial.cases)
        kind = {1: words.noun, 2: "pair"}.get(size, f"set of {size}")
        if trial.cases not in told:
            sentences += [f"The most influential {kind}{among} is {words.labels(trial.cases)}."]
            opening = "" if trial.omega else "Without it" if size == 1 else "Without them"
            sentences += [words.effect(trial, opening)]
        if size <= 2 and trial is trials[:2][-1] and not evidence.findings:
            sentences += _chance(words, evidence, trials[:2])
    return sentences


def _chance(words: Phrases, evidence: Evidence, trials: list[Trial]) -> list[str]:
    if evidence.influence.obstacle or evidence.borderline or any(t.failure for t in trials):
        return []
    if any(trial.reach >= REAL_MOVE for trial in trials):
        return ["That is no more than chance would give in data simulated from the model."]
    return [f"No such move is as large as one {words.error}."]


def _opening(words: Phrases, evidence: Evidence) -> list[str]:
    """What is said when there is no finding."""
    if evidence.borderline:
        return [f"No {words.noun} is clearly unusual."]
    if not evidence.influence.obstacle:
        among = ", among those that could be refitted" if evidence.failed else ""
        return [f"No {words.noun} was found to have unusual influence{among}."]
    if evidence.unmasked is not None and evidence.unmasked.draws:
        return ["No outlier was found."]
    return []


def _caveats(words: Phrases, evidence: Evidence) -> list[str]:
    sentences = []
    if failed := evidence.failed:
        which = joined([words.cases(trial.cases) for trial in failed], 5)
        sentences.append(f"The refit failed numerically for {which}, which is no finding.")
    if obstacle := evidence.influence.obstacle:
        sentences.append(
            f"Whether so much influence is unusual was not judged, because {obstacle}."
        )
    if not evidence.simulates and not words.solution.model.uncalibrated:
        own = words.solution.omega is not None or words.solution.model.latent is not None
        cure = (
            "simulate= in ji.report" if own else "response= in the fit, or simulate= in ji.report,"
        )
        sentences.append(f"Passing {cure} would calibrate it.")
    return sentences


def summary(words: Phrases, verdict: Verdict) -> str:
    if (evidence := verdict.evidence) is None:
        sentences = [
            "No verdict: this fit allows no exact refits, so nothing could be confirmed. The "
            "leaders of l_max below are candidates only."
        ]
    else:
        sentences = _findings(words, evidence) or _opening(words, evidence)
        sentences += _doubts(words, evidence) + _leading(words, evidence)
        sentences += _caveats(words, evidence)
    return " ".join(filter(None, [verdict.misfit, *effect_sentences(verdict.effects), *sentences]))
