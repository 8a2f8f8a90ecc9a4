"""Learn the surface's phases and the users' prices."""

import shlex
import sys
import warnings
from pathlib import Path

from tts_irs.cli import Parser, run_command
from tts_irs.errors import InputError
from tts_irs.learning import run_folder
from tts_irs.settings.loading import validate
from tts_irs.settings.run import RunSettings


def main() -> int:
    parser = Parser(
        "python -m tts_irs.train",
        "Learn phases and prices that give every user its mean rate at the least mean power. "
        "With no settings, it runs the paper's scenario with the best method.",
    )
    parser.add_argument("--out", metavar="RUN", help="the run folder; by default a new one in logs")
    parser.add_argument("--resume", action="store_true", help="continue the run in --out")
    arguments, overrides = parser.parse()
    folder = Path(arguments.out).expanduser() if arguments.out else None
    if arguments.resume and folder is None:
        raise InputError("--resume needs --out RUN, the folder of the run to continue")
    if arguments.resume and folder:
        folder = folder.parent if folder.name == "last.ckpt" else folder
        settings, saved = run_folder.resumed(folder, overrides)
    else:
        settings, saved = validate(RunSettings, overrides), None

    from tts_irs.studies import experiment, result, summary

    speaks = experiment.is_first_rank()
    if folder and speaks and not arguments.resume:
        run_folder.check_unused(folder)
    problem = experiment.prepare(settings, saved)
    if speaks:
        print(*result.describe(problem.draws), sep="\n", flush=True)
        if warning := result.units_warning(problem.draws):
            warnings.warn(warning, stacklevel=1)
    if folder is None:
        folder = run_folder.unused_name()
        sys.argv += ["--out", str(folder)]  # Lightning starts the other ranks with these words

    outcome = experiment.run(settings, problem, folder, saved, progress=True)
    if outcome is None:
        return 0
    print(f"\n{summary.summary(outcome)}\n")
    print(f"Files:       {folder} (report.html, result.json, last.ckpt, config.yaml)")
    board = Path(sys.executable).with_name("tensorboard")
    command = [str(board) if board.exists() else "tensorboard", "--logdir", str(folder)]
    print(f"TensorBoard: {shlex.join(command)}")
    return 0 if outcome["targets_met"] else 3


if __name__ == "__main__":
    run_command(main)
