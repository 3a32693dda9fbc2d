"""The docs: their code runs, the results that they quote are true, and their links resolve.

The blocks of a page run in order, in one folder and one namespace. A Python block quotes a result
in a comment on the line that prints it:

    print(value)  # prints 0.4545
    print(point)  # prints [2, -1] to within 0.1: a remark, with no figure in it

The comment gives every figure that the line prints. Each must be right to the digits shown, or to
within the margin. In a block that quotes no result, `train` takes one batch and scores are rough.
`train` and the commands draw no picture. Other tests hold those to their results.
"""

import ast
import collections
import decimal
import doctest
import importlib
import inspect
import io
import pathlib
import pkgutil
import re
import runpy
import shlex
import sys
import tokenize
import types
from typing import NamedTuple

import numpy as np
import pytest
import torch

import public
import torchsa
from support import ROOT
from torchsa.models import Environment, Simulation
from torchsa.trainers.running.run import Run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = ("torchsa", "models", "trainers")
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NOT_CODE = ("", "text")
FIGURE = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[+-]?\d+)?|\b(?:True|False|None|nan|inf)\b")
QUOTE = re.compile(r"# prints (?P<figures>[^:]+?)(?: to within (?P<margin>[\d.]+))?(?:: \D*)?")
LOOKS_QUOTED = re.compile(r"^# prints\b|\b(about|near|roughly) \W*\d")
FEW_BATCHES = 1
FEW_Q_LEARNING_BATCHES = 10
"""With fewer, the greedy policy never ends an episode of CliffWalking, and scoring it is slow."""
FEW_LIVE_STEPS = 128
FEW_RUNS = 4

SHOP = """
import torch
from torchsa.models import FunctionSimulator

model = FunctionSimulator(lambda x, u, rng: (max(min(x + u, 5) - 1, 0), x), 0, num_actions=3)


def today(stock):
    return 1


def cost(x):
    return abs(x["s"] - 10) + abs(x["S"] - 30)


class Shop:
    num_actions = 3

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def noise(self, n, generator):
        return torch.poisson(torch.ones(n, 1), generator)

    def step(self, stock, order, demand):
        left = (stock + order[:, None]).clamp(max=5) - demand
        return left.clamp(min=0), left.abs()
"""


class Block(NamedTuple):
    language: str
    code: str
    """After as many blank lines as precede it, so that its line numbers are the page's."""


def blocks(text):
    for match in FENCED.finditer(text):
        language, code = match.groups()
        if language not in NOT_CODE:
            lines_before = text.count("\n", 0, match.start(2))
            yield Block(language, "\n" * lines_before + code)


def quotes(code):
    """Each quoted result, by the first line of its `print`. One in any other form is refused."""
    print_at = {}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print":
            print_at |= dict.fromkeys(range(node.lineno, node.end_lineno + 1), node.lineno)
    found = {}
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.type != tokenize.COMMENT:
            continue
        line, _ = token.start
        has_figure = line in print_at and FIGURE.search(token.string)
        if has_figure or LOOKS_QUOTED.search(token.string):
            quote = QUOTE.fullmatch(token.string)
            assert quote and line in print_at, f"line {line}: write 'print(...)  # prints FIGURES'"
            found[print_at[line]] = quote
    return found


def figure_agrees(quoted, printed, margin):
    if quoted.isalpha() or printed.isalpha():
        return quoted == printed
    figure = decimal.Decimal(quoted)
    if margin is None:
        last_digit = decimal.Decimal(10) ** figure.as_tuple().exponent
        margin = last_digit / 2
    return abs(decimal.Decimal(printed) - figure) <= decimal.Decimal(margin)


def check_quote(line, quote, output):
    quoted = FIGURE.findall(quote["figures"])
    printed = FIGURE.findall(output)
    message = f"line {line} says {quote.string!r}, but printed {output!r}"
    assert len(quoted) == len(printed) > 0, message
    for claim, truth in zip(quoted, printed, strict=True):
        assert figure_agrees(claim, truth, quote["margin"]), message


def write_inputs():
    """The files that the docs' commands take the reader to have."""
    random = np.random.default_rng(0)
    regime = np.arange(300) // 25 % 3
    series = {
        "sales.csv": ("units", random.poisson(2 + 15 * regime)),
        "new.csv": ("units", random.poisson(2 + 15 * regime)),
        "huge.csv": ("load", random.normal(5 * regime)),
        "sensor.csv": ("level", random.normal(5 * (regime > 0))),
    }
    for file, (column, values) in series.items():
        rows = [f"{day},{value}\n" for day, value in enumerate(values)]
        pathlib.Path(file).write_text(f"day,{column}\n" + "".join(rows))
    edges = [f"{node},{node // 2}\n" for node in range(1, 100)]
    pathlib.Path("edges.csv").write_text("".join(edges))
    pathlib.Path("shop.py").write_text(SHOP)


class Reader:
    """Follows a page from the top, in the current folder."""

    def __init__(self, cli, training, monkeypatch):
        self.cli = cli
        self.training = training
        self.monkeypatch = monkeypatch
        self.printed = collections.defaultdict(str)
        self.module = types.ModuleType("page")
        self.module.print = self.record_print
        monkeypatch.setitem(sys.modules, "page", self.module)

    def follow(self, text, name="page.md"):
        for language, code in blocks(text):
            assert language in ("python", "sh"), f"no test runs a block of {language}"
            if language == "python":
                self.run_python(code, name)
            else:
                self.run_shell(code)

    def record_print(self, *values, **options):
        output = io.StringIO()
        print(*values, **options | {"file": output})
        self.printed[inspect.currentframe().f_back.f_lineno] += output.getvalue()

    def run_python(self, code, name):
        quoted = quotes(code)
        self.training.capped = not quoted
        exec(compile(code, name, "exec"), vars(self.module))
        self.training.capped = True
        for line, quote in quoted.items():
            check_quote(line, quote, self.printed[line])

    def run_shell(self, code):
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line, comments=True)
            if words:
                self.run_command(words)

    def run_command(self, words):
        match words:
            case ["torchsa", *arguments]:
                result = self.cli(*arguments)
                assert result.status == 0, f"{shlex.join(words)} failed: {result.err}"
            case ["cat", file, "|", *command]:
                with open(file) as stream, self.monkeypatch.context() as patch:
                    patch.setattr("sys.stdin", stream)
                    self.run_command(command)
            case ["torchrun", *arguments]:
                self.run_as_one_process(arguments)
            case ["make", target]:
                makefile = (ROOT / "Makefile").read_text()
                assert f"\n{target}:" in makefile, f"the Makefile has no target {target}"
            case ["pip", "install", "." | ".[onnx]"]:
                assert (ROOT / "pyproject.toml").exists()  # test_package.py installs it
            case ["tensorboard", "--logdir", folder]:
                assert list(pathlib.Path(folder).rglob("events.out.*")), f"no events in {folder}"
            case _:
                raise AssertionError(f"no test runs a line such as {shlex.join(words)}")

    def run_as_one_process(self, torchrun_arguments):
        """torchrun's own flags are only parsed. test_distributed.py starts real ranks."""
        from torch.distributed.run import get_args_parser

        parsed = get_args_parser().parse_args(torchrun_arguments)
        assert parsed.module, "no test runs torchrun without -m"
        self.run_command([parsed.training_script, *parsed.training_script_args])


def few_batches(steps, run, total, *arguments, **options):
    if {"algorithm", "problem"} <= run._settings.keys():
        q_learning = run._settings["algorithm"] == "q-learning"
        cap = run.step + (FEW_Q_LEARNING_BATCHES if q_learning else FEW_BATCHES)
        total = cap if total is None else min(total, cap)
    return steps(run, total, *arguments, **options)


def short_live_batches(job, problem, policy, batch_steps, *arguments):
    if problem.live and not isinstance(policy, torchsa.models.QFactors):
        batch_steps = FEW_LIVE_STEPS
    return job(problem, policy, batch_steps, *arguments)


def few_episodes(replicate, problem, policy, seed, *_, **__):
    return replicate(problem, policy, seed, FEW_RUNS)


def short_runs(replicate, problem, policy, seed, *_, metrics=True):
    if problem.info:
        return replicate(problem, policy, seed, FEW_RUNS, metrics=metrics)
    return problem.rough_runs(policy, seed, FEW_RUNS, steps=32)._replace(doubt=None)


@pytest.fixture
def training(monkeypatch):
    """While `capped`, each of the dear parts is called through its cheap form."""
    training = types.SimpleNamespace(capped=True)

    def cap(owner, name, cheap):
        full = getattr(owner, name)

        def either(*arguments, **options):
            if training.capped:
                return cheap(full, *arguments, **options)
            return full(*arguments, **options)

        monkeypatch.setattr(owner, name, either)

    cap(Run, "steps", few_batches)
    cap(inspect.getmodule(torchsa.trainers.train), "Job", short_live_batches)
    cap(Environment, "replicate", few_episodes)
    cap(Simulation, "replicate", short_runs)
    return training


@pytest.fixture
def reader(cli, training, no_pictures, short_lessons, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    write_inputs()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield Reader(cli, training, monkeypatch)
    sys.modules.pop("shop", None)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(blocks(page.read_text("utf-8")))], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("ignore:.*limits may be infeasible")
@pytest.mark.slow
def test_code_in_docs_runs_and_prints_what_it_quotes(page, reader):
    text = page.read_text("utf-8")
    assert "torchsa" in "".join(block.code for block in blocks(text))
    reader.follow(text, str(page))


@pytest.mark.parametrize(
    "code",
    [
        "print(5 / 11)  # prints 0.4545",
        "print(torch.tensor([2.04, -1]).double())  # prints [2, -1] to within 0.05: the least",
        "print(\n    1e-7, True\n)  # prints 0.000 and True",
        "print(3)  # a remark",
    ],
)
def test_true_quote_passes(code, reader):
    reader.follow(f"```python\nimport torch\n{code}\n```")


@pytest.mark.parametrize(
    ("language", "code", "message"),
    [
        ("python", "print(5 / 11)  # prints 0.4546", "line 2 says"),
        ("python", "print(360)  # prints -360", "but printed"),
        ("python", "print([2, -1.2])  # prints [2, -1] to within 0.1", "but printed"),
        ("python", "print(1, 2)  # prints 1", "but printed"),
        ("python", "print(False)  # prints True", "but printed"),
        ("python", "print(float('nan'))  # prints 0 to within 1", "but printed"),
        ("python", "if False: print(1)  # prints 1", "but printed"),
        ("python", "print(1)  # the optimum is 2", "prints FIGURES"),
        ("python", "print(1)  # prints 1: and the optimum is 2", "prints FIGURES"),
        ("python", "x = 1  # x is about 2", "prints FIGURES"),
        ("sh", "torchsa solve two-state --no-such-flag", "failed"),
        ("sh", "torchsa track absent.csv", "failed"),
        ("sh", "cat sensor.csv | torchsa track - --column absent", "failed"),
        ("sh", "torchrun --nproc-per-node 2 \\\n  -m torchsa solve absent", "failed"),
        ("sh", "make absent", "no target"),
        ("sh", "tensorboard --logdir absent", "no events"),
        ("sh", "ls runs", "no test runs"),
        ("bash", "make test", "no test runs"),
    ],
)
def test_wrong_block_fails(language, code, message, reader):
    with pytest.raises(AssertionError, match=message):
        reader.follow(f"```{language}\n{code}\n```")


def test_only_a_block_that_quotes_a_result_trains_in_full(reader):
    train = "torchsa.trainers.train(problems.two_state(), iterations=5, batch_steps=100)"
    reader.follow(
        f"```python\nimport torchsa\nfrom torchsa.models import problems\nshort = {train}\n```\n"
        f"```python\nprint({train}.iterations)  # prints 5\n```"
    )
    assert reader.module.short.iterations == FEW_BATCHES


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(torchsa.__path__, "torchsa.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__" not in name]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors(page):
    """As git hosts and the site both name headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_in_docs_resolve():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", prose(page)):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not anchor or anchor in anchors(target), (page.name, file, anchor)


def test_index_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\((.+?)\)", prose(ROOT / "docs" / "index.md"), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == sorted(page.name for page in ROOT.glob("docs/*.md"))


def test_reference_lists_just_the_public_names_and_commands():
    """In the site each is a link to its entry, and `make docs` fails if one has none."""
    listed = {}
    for section in prose(ROOT / "docs" / "api.md").split("\n## ")[1:]:
        title, _, body = section.partition("\n")
        listed[title] = set(re.findall(r"`(\w+)`", body))
    expected = {title: set(items) for title, items in public.sections().items()}
    assert listed == expected | {"Command line": set(public.commands())}


def test_every_public_name_has_a_docstring():
    """Python's own for a dataclass or a named tuple is only its signature."""
    for items in public.sections().values():
        for name, item in items.items():
            assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
    assert all(command.help for command in public.commands().values())


def test_troubleshooting_quotes_real_messages():
    """A message stands in quotes at the start of a row, with ... for the parts that vary."""
    messages = ""
    for file in (file for folder in SOURCES for file in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                messages += f"{node.value}\n"
    quoted = re.findall(
        r'^\| "(.+?)" \|', prose(ROOT / "docs" / "troubleshooting.md"), re.MULTILINE
    )
    parts = [part.strip() for message in quoted for part in message.split("...")]
    assert parts and [part for part in parts if part not in messages] == []


def test_the_readmes_figures_are_those_of_the_benchmarks():
    figures = runpy.run_path(str(ROOT / "benchmarks" / "figures.py"))
    assert figures["readme"]() == (ROOT / "README.md").read_text("utf-8"), "run make bench"


def test_the_docs_tables_are_those_of_the_stored_results():
    results = runpy.run_path(str(ROOT / "benchmarks" / "results.py"))
    for page, text in results["pages"]():
        assert text == page.read_text("utf-8"), f"{page.name}: edit benchmarks/, and run make bench"
