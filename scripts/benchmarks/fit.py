"""A 512 × 512 fit of 1e6 events against the paper's algorithm, and a guided fit against a plain one."""

from benchmarks import published
from benchmarks.tools import FIXED, Figures, command, fit, scan


def measure() -> Figures:
    baseline = published.seconds()
    yield "s for the paper's algorithm", baseline
    with scan(512, 1e6) as events:
        fixed, automatic = fit(*events, *FIXED), fit(*events)
        whole = fit(*events, "--fbp", report=True, repeats=3)
    for label, seconds in [
        ("the solve", fixed.stages["solve"]),
        ("the command with a fixed λ", fixed.seconds),
        ("the automatic command", automatic.seconds),
        ("the automatic command with an image and the report", whole.seconds),
    ]:
        yield f"× faster: {label} ({seconds:.3f} s)", baseline / seconds
    for name, run in (("fixed", fixed), ("automatic", automatic)):
        stages = ", ".join(f"{stage} {seconds:.3f}" for stage, seconds in run.stages.items() if seconds)
        yield f"s to start and end the {name} command; within it: {stages}", run.seconds - run.stages["total"]
    yield "s for --version", min(command("--version")[0] for _ in range(5))
    with scan(256, 1e6) as events:
        plain, guided = fit(*events), fit(*events, "--method", "guided", repeats=2)
    yield f"× the time of rds: guided at 256 × 256 ({guided.seconds:.2f} s)", guided.seconds / plain.seconds
