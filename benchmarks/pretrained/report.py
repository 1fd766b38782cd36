"""The results as Markdown: a table for each task, and our ratios to the peers.

A figure is the mean ± the standard deviation over the seeds. A ratio is taken seed by seed, over the
seeds that both methods have, and for times over those that ran on one kind of CPU.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean, stdev

from benchmarks.pretrained import fine_tuning, transfer
from benchmarks.pretrained.plan import HIGH_EFFORT, TASKS
from benchmarks.pretrained.trial import PEERS, name_of
from benchmarks.records import Row

Runs = dict[int, Row]
"""One method's rows, by seed."""
Cells = dict[tuple[str, str], dict[str, Runs]]
"""By task and target, then by method."""
Figures = dict[int, float]


def cells_of(rows: Iterable[Row], split: str) -> Cells:
    cells: Cells = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        if row["split"] == split:
            cells[row["task"], row["target"]][row["method"]][row["seed"]] = row
    order = [(name, target) for name, task in TASKS.items() for target in ("dense", *task.targets)]
    return {key: dict(cells[key]) for key in order if key in cells}


def column(runs: Runs, name: str) -> Figures:
    return {seed: row[name] for seed, row in runs.items()}


def shown(figures: Figures, digits: int = 2) -> str:
    if not figures:
        return ""
    spread = f" ± {stdev(figures.values()):.{digits}f}" if len(figures) > 1 else ""
    return f"{fmean(figures.values()):.{digits}f}{spread}"


def ratios(ours: Figures, theirs: Figures) -> Figures:
    return {seed: ours[seed] / theirs[seed] for seed in ours.keys() & theirs.keys() if theirs[seed] > 0}


def time_ratios(ours: Runs, theirs: Runs) -> Figures:
    alike = {seed: row for seed, row in ours.items() if seed in theirs and row["cpu"] == theirs[seed]["cpu"]}
    return ratios(column(alike, "seconds"), column(theirs, "seconds"))


def differences(ours: Figures, theirs: Figures) -> Figures:
    return {seed: ours[seed] - theirs[seed] for seed in ours.keys() & theirs.keys()}


def best(methods: dict[str, Runs], names: Iterable[str], score: str) -> str | None:
    """The best of the methods with these names, over the seeds that all of them have."""
    rivals = {method: column(runs, score) for method, runs in methods.items() if name_of(method) in names}
    if not rivals:
        return None
    shared = set.intersection(*map(set, rivals.values()))
    choose = max if score == "accuracy" else min
    return choose(rivals, key=lambda method: fmean(rivals[method][seed] for seed in shared or rivals[method]))


def table(title: str, header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    body = list(lines)
    text = "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])
    return f"### {title}\n\n{text}\n\n" if body else ""


def task_lines(cells: Cells, name: str) -> Iterator[list[str]]:
    digits = {"kl": 4, TASKS[name].metric: 2, "loss": 3, "seconds": 0}
    for (task, target), methods in cells.items():
        for method, runs in sorted(methods.items()) if task == name else ():
            figures = (shown(column(runs, score), places) for score, places in digits.items())
            cpus = ", ".join(sorted({row["cpu"] for row in runs.values()}))
            yield [target, f"`{method}`", str(len(runs)), *figures, cpus]


def one_shot_lines(cells: Cells) -> Iterator[list[str]]:
    """At 4 bits each effort meets the peer of its kind. Everywhere, both meet the best peer."""
    kinds = {"compress": ["gptq"], HIGH_EFFORT: ["autoround"]}
    for (task, target), methods in cells.items():
        for ours in sorted(kinds.keys() & methods.keys()) if task not in fine_tuning.TASKS else ():
            rivals = [kinds[ours], PEERS] if target == "int4" else [PEERS]
            for peer in filter(None, dict.fromkeys(best(methods, names, "kl") for names in rivals)):
                kl = ratios(column(methods[ours], "kl"), column(methods[peer], "kl"))
                time = time_ratios(methods[ours], methods[peer])
                yield [task, target, f"`{ours}`", f"`{peer}`", str(len(kl)), shown(kl), shown(time)]


def fine_tuning_lines(cells: Cells) -> Iterator[list[str]]:
    """Points lost are counted from dense training of the same length, with the same seed."""
    every: list[list[Figures]] = []
    for (task, target), methods in cells.items():
        dense = cells.get((task, "dense"), {}).get("dense")
        if not (dense and "auto" in methods and (peer := best(methods, PEERS, "accuracy"))):
            continue
        reference, ours, theirs, alone, after = (
            column(runs, "accuracy")
            for runs in (dense, *(methods.get(name, {}) for name in ("auto", peer, "compress", "after")))
        )
        figures = [differences(reference, ours), differences(reference, theirs)]
        figures += [column(methods[method], "kl") for method in ("auto", peer)]
        every.append(figures)
        leads = [shown(differences(ours, other)) for other in (theirs, alone, after)]
        yield [task, target, f"`{peer}`", *_compared(figures), *leads]
    if every:
        seeds = set.intersection(*(set(own) for figures in every for own in figures))
        sums = [{seed: sum(own[seed] for own in kind) for seed in seeds} for kind in zip(*every, strict=True)]
        yield [f"Sum of {len(every)} cells", "", "", *_compared(sums), "", "", ""]


def _compared(figures: list[Figures]) -> list[str]:
    lost, peer_lost, kl, peer_kl = figures
    return [shown(lost), shown(peer_lost), shown(ratios(lost, peer_lost)), shown(ratios(kl, peer_kl))]


def transfer_lines(cells: Cells) -> Iterator[list[str]]:
    """The callback beside dense training and then `compress`. "Seeds" counts those that both have."""
    for (task, target), methods in cells.items():
        if task not in transfer.TASKS or target == "dense":
            continue
        dense = cells.get((task, "dense"), {}).get("dense", {})
        auto, after = methods.get("auto", {}), methods.get("after", {})
        accuracies = [column(runs, "accuracy") for runs in (dense, auto, after)]
        lead = differences(*accuracies[1:])
        scores = [*map(shown, [*accuracies, lead]), *(shown(column(runs, "kl"), 4) for runs in (auto, after))]
        yield [task, target, str(len(lead)), *scores, shown(time_ratios(auto, after))]


def report(rows: Iterable[Row], split: str) -> str:
    cells, text = cells_of(rows, split), ""
    for name, task in TASKS.items():
        header = ["Target", "Method", "Seeds", "KL", task.metric.capitalize(), "Loss", "Seconds", "CPU"]
        text += table(name, header, task_lines(cells, name))
    header = ["Task", "Target", "Ours", "Peer", "Seeds", "Ratio of KL", "Ratio of time"]
    text += table("One shot, ours over the peer's", header, one_shot_lines(cells))
    header = ["Task", "Target", "Best peer", "Points lost, ours", "The peer's", "Ratio", "Ratio of KL"]
    header += ["Lead over the peer", "Lead over `compress` alone", "Lead over dense, then `compress`"]
    text += table('Fine-tuning with `"auto"`', header, fine_tuning_lines(cells))
    header = ["Task", "Target", "Seeds", "Dense", "`auto`", "`after`", "`auto` − `after`"]
    header += ["KL of `auto`", "KL of `after`", "Time, `auto` over `after`"]
    return text + table("Transfer learning", header, transfer_lines(cells))
