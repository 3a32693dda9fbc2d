"""What every trainer shares: a folder, TensorBoard, a progress bar, checkpoints and Ctrl-C."""

import errno
import pathlib
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import filelock
import torch
from torch import Tensor

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.trainers.running.default_generators import DefaultGenerators
from torchsa.trainers.running.event_files import Board
from torchsa.trainers.running.terminal import Interrupts, progress_bar

CHECKPOINT = "checkpoint.pt"
_LOCK = ".lock"
_GENERATORS = "default generators"
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
_SAVE_SECONDS = 2.0
"""The least time between checkpoints, and so about the work that a crash loses."""
_SAVE_SHARE = 0.1
"""A large state is saved less often, so that saving takes at most this share of the time."""


class Run:
    """A loop that logs to TensorBoard, saves itself every few seconds, and resumes exactly.

    Args:
        logdir: the run's own folder, new or empty. With None, nothing is written.
        state: what to save, by name: objects with ``state_dict``, generators, tensors, and
            dictionaries of plain values. On resuming, each is restored in place. So are the default
            generators of torch, NumPy and Python, if the run has drawn from them.
        settings: shown in TensorBoard. A run resumes only under the same settings, except for
            those that `may_change`.
        resume: carry on from the checkpoint in `logdir`.
        distributed: under torchrun, all the ranks share this run. Rank 0 alone writes, and its
            checkpoint holds every rank's state.
        migrate: for a checkpoint that an earlier loop wrote. From its state and its step, it gives
            the state to restore.

    Attributes:
        step: how many steps are complete.

    >>> totals = {"sum": 0}
    >>> with Run(None, {"totals": totals}) as run:
    ...     for step in run.steps(4):
    ...         totals["sum"] += step
    ...         run.log({"sum": totals["sum"]})
    >>> totals
    {'sum': 6}
    """

    def __init__(
        self,
        logdir: storage.File | None,
        state: Mapping[str, Any],
        settings: Mapping[str, Any] | None = None,
        *,
        resume: bool = False,
        distributed: bool = False,
        may_change: Collection[str] = ("iterations",),
        migrate: Callable[[dict[str, Any], int], dict[str, Any]] | None = None,
    ) -> None:
        self._ranks = Ranks(distributed)
        self._ranks.agree(logdir, resume)
        if resume:
            self._ranks.lead(lambda: str(_checkpoint_in(logdir)))
        self.logdir = None if logdir is None else pathlib.Path(logdir)
        self.step = 0
        self._state = dict(state)
        self._generators = DefaultGenerators()
        self._settings = storage.plain(dict(settings or {}))
        self._settings["ranks"] = self._ranks.size
        self._resume = resume
        self._may_change = may_change
        self._migrate = migrate
        self._writer: Board | None = None
        self._exit = ExitStack()
        self._interrupts = Interrupts()
        self._headline = ""
        self._log_step = 0
        self._began = time.perf_counter()
        self._next_save = self._began

    def __enter__(self) -> "Run":
        folder = self.logdir
        if folder is None:
            return self
        with ExitStack() as stack:
            self._ranks.lead(lambda: stack.enter_context(self._claim(folder)))
            if self._resume:
                self._restore(folder / CHECKPOINT)
            else:
                self.save()
            if self._ranks.rank == 0:
                first_new_step = self.step + 1 if self.step else 0
                self._writer = Board(folder, first_new_step)
                stack.callback(self._writer.close)
            self._log_step = self.step
            lines = [f"{name}: {value}" for name, value in self._settings.items()]
            self.text("settings", "\n".join(lines))
            self._exit = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        writer = self._writer
        self._writer = None
        self._exit.close()
        in_first_step = self.step == 0 and self._log_step == 1 and not self._resume
        if writer and in_first_step and isinstance(error, InputError):
            # Nothing has been learned, so the folder is left free for another try.
            for name in writer.file.name, CHECKPOINT, _LOCK:
                writer.file.with_name(name).unlink(missing_ok=True)

    @property
    def seconds(self) -> float:
        """Time spent so far, over every resumption."""
        return time.perf_counter() - self._began

    def steps(
        self,
        total: int | None,
        until: Callable[[], bool] | None = None,
        *,
        progress: Callable[[], tuple[int, int]] | None = None,
    ) -> Iterator[int]:
        """Count from `step` up to `total`, or until `until()`, saving between steps.

        Ctrl-C lets the step finish, saves, and then raises `KeyboardInterrupt`. A second one
        stops at once, and the last checkpoint stands. The bar counts steps, unless `progress`
        gives the work done and the whole in other units.
        """
        if total is not None:
            integer(total, "iterations", least=0)
        interrupts = self._interrupts = Interrupts()
        stack = self._exit.enter_context(ExitStack())  # closed too if the caller's loop raises
        with stack:
            show = stack.enter_context(progress_bar(hidden=self._ranks.rank > 0))
            if self.logdir is not None:
                stack.enter_context(interrupts)
            while total is None or self.step < total:
                finished = until is not None and bool(until())
                interrupted = self.is_interrupted()
                save_due = time.perf_counter() >= self._next_save
                interrupted, finished, save_due = self._on_any_rank(interrupted, finished, save_due)
                if interrupted or finished:
                    break
                if save_due:
                    self.save()
                self._log_step = self.step + 1
                yield self.step
                self.step += 1
                done, whole = (self.step, total) if progress is None else progress()
                show(done, whole, self._headline)
            self.save()
        self.stop_if_interrupted()

    def is_interrupted(self) -> bool:
        return bool(self._interrupts.signals)

    def stop_if_interrupted(self) -> None:
        """After the last save. A signal may have come during the last step."""
        if self.logdir is not None and self._on_any_rank(self.is_interrupted())[0]:
            raise KeyboardInterrupt(f"stopped after step {self.step} and saved in {self.logdir}")

    def _on_any_rank(self, *flags: bool) -> Sequence[bool]:
        """Whether any rank has set each flag, since all must stop or save together."""
        if self._ranks.size == 1:
            return flags
        counts = self._ranks.total(torch.tensor(flags).int())
        return (counts > 0).tolist()

    def log(self, values: Mapping[str, float]) -> None:
        """Scalars for the present step. The progress bar shows the first."""
        if values:
            tag, value = next(iter(values.items()))
            self._headline = f"{tag} {float(value):.5g}"
        if self._writer:
            self._writer.scalars(self._log_step, values)

    def histogram(self, tag: str, values: Tensor) -> None:
        """Of the finite entries of a tensor, such as a layer's weights."""
        if self._writer:
            self._writer.histogram(self._log_step, tag, values)

    def hparams(self, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        """A row of TensorBoard's table of runs. The results are logged as scalars too."""
        if self._writer:
            self._writer.hparams(self._log_step, settings, results)

    def picture(self, tag: str, table: Tensor) -> None:
        """A matrix of numbers from 0 (white) to 1 (dark blue)."""
        if self._writer:
            self._writer.picture(self._log_step, tag, table)

    def image(self, tag: str, png: bytes) -> None:
        """The content of a PNG file."""
        if self._writer:
            self._writer.image(self._log_step, tag, png)

    def text(self, tag: str, text: str) -> None:
        if self._writer:
            self._writer.text(self._log_step, tag, text)

    def save(self) -> None:
        """Write the checkpoint now."""
        began = time.perf_counter()
        if self.logdir is not None:
            state = storage.state_of(self._state)
            if drawn_from := self._generators.state_dict():
                state[_GENERATORS] = drawn_from
            content = {
                "step": self.step,
                "seconds": self.seconds,
                "settings": self._settings,
                "state": state,
                "other_ranks": self._ranks.collect(state),
            }
            if self._ranks.rank == 0:
                storage.save(self.logdir / CHECKPOINT, "checkpoint", content)
        if self._writer:
            self._writer.flush()
        ended = time.perf_counter()
        interval = max(_SAVE_SECONDS, (ended - began) / _SAVE_SHARE)
        self._next_save = ended + interval

    @contextmanager
    def _claim(self, folder: pathlib.Path) -> Iterator[None]:
        """Lock the folder. It is checked first too, so that a refused one gains no lock file."""
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; logdir must be a folder")
        self._check_contents(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with _lock(folder):
            self._check_contents(folder)
            yield

    def _check_contents(self, folder: pathlib.Path) -> None:
        if self._resume:
            return
        leftovers = {_LOCK, f"{CHECKPOINT}.partial"}
        names = {item.name for item in folder.glob("*")} - leftovers
        if CHECKPOINT in names:
            raise InputError(
                f"{folder} already holds a run; carry it on with --resume (resume=True), "
                "or choose another folder"
            )
        if names:
            raise InputError(f"{folder} is not empty; give the run a new folder of its own")

    def _restore(self, file: pathlib.Path) -> None:
        def part_for(saved: dict[str, Any], rank: int) -> tuple[int, float, dict[str, Any]]:
            states = [saved["state"], *saved["other_ranks"]]
            return saved["step"], saved["seconds"], states[rank]

        try:
            step, seconds, state = self._ranks.lead(lambda: self._load_matching(file), part_for)
            self.step = step
            storage.restore(self._state, self._migrate(state, step) if self._migrate else state)
            self._generators.load_state_dict(state.get(_GENERATORS, {}))
            self._began = time.perf_counter() - seconds
        except InputError:
            raise
        except storage.MISFIT as error:
            raise InputError(f"{file} does not fit this run ({error!r}); start a new run") from None

    def _load_matching(self, file: pathlib.Path) -> dict[str, Any]:
        """The checkpoint, unless it was written under other settings."""
        saved = _load(file)
        for name, value in self._settings.items():
            saved_value = saved["settings"].get(name)
            if name not in self._may_change and saved_value != value:
                raise InputError(
                    f"the run in {self.logdir} has {name} {saved_value!r}, not "
                    f"{value!r}; resume with the same settings, or start a new run"
                )
        return saved


def _lock(folder: pathlib.Path) -> AbstractContextManager[Any]:
    """A lock that is only a file would outlive a killed run, and so forbid resuming it."""
    try:
        return filelock.FileLock(folder / _LOCK, fallback_to_soft=False).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"another process is running in {folder}; stop it first") from None
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
    warnings.warn(
        f"the disk of {folder} cannot lock a file, so nothing stops a second process from "
        "running there too",
        stacklevel=2,
    )
    return nullcontext()


def saved_settings(folder: storage.File | None, distributed: bool = True) -> dict[str, Any]:
    return Ranks(distributed).lead(lambda: _load(_checkpoint_in(folder))["settings"])


def _load(file: pathlib.Path) -> dict[str, Any]:
    saved = storage.load(file, "checkpoint")
    settings = saved.get("settings")
    step = saved.get("step")
    if not (isinstance(settings, dict) and type(step) is int and step >= 0):
        raise InputError(f"{file} is damaged; restore it from a copy, or start again")
    return saved


def _checkpoint_in(folder: storage.File | None) -> pathlib.Path:
    if folder is None:
        raise InputError("to resume, name the run's folder with --logdir (logdir=)")
    file = pathlib.Path(folder) / CHECKPOINT
    if not file.is_file():
        raise InputError(f"there is no run to resume in {folder}; check the name, or start a run")
    return file
