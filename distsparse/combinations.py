"""Which options go together: one table, for the command line and the estimators alike.

A rule's condition is terms joined by "and", and a term may start with "not". A term is one of these:

- an option's name. It holds if that switch is on, or if that option's value is not the default;
- ``typed:name``, which holds if the option is on the command line;
- ``chosen:name``, which holds if its value is not the default, or if a value was typed for it;
- a field of ``SolverTraits`` in settings.py, or one of the ``CIRCUMSTANCES`` below.

A caller passes the terms that it knows, as *facts*, and a rule with any other term is passed over. So an estimator
meets only the rules about its own parameters, whose messages name them as Python does. The first rule that holds
gives the message, in which ``{solver}`` and ``{alpha}`` stand for those options' values.
"""

from collections.abc import Collection, Iterator, Mapping

from distsparse.base.errors import InputError

Facts = Mapping[str, bool]

CIRCUMSTANCES = {
    "self_tuned": 'alpha is "auto" or "spice"',
    "needs_lockstep": "an instant's result depends on the one before or on the clock, which rules out blocks",
    "calendar": "--every is day, week or month",
    "complex_rows": "the data are complex",
    "spread_rows": "each of several sensors keeps its own rows",
    "named_topology": "the topology is a name, and not a file",
    "starts_sensors": "the command starts the sensors itself",
    "over_mpi": "the sensors are MPI ranks",
    "one_host": "several sensors are known to share one host",
    "only_files": "all sources are known to be files or folders",
    "uses_tls": "a source, --publish or --predictions connects over TLS",
    "prints_result": "the result goes to standard output",
}


class Rule:
    def __init__(self, condition: str, message: str) -> None:
        self.message = message
        self.terms = {term.removeprefix("not "): not term.startswith("not ") for term in condition.split(" and ")}

    def holds(self, facts: Facts) -> bool:
        return self.terms.items() <= facts.items()


class Refused(Rule):
    """The combination is an error."""


class Rivals(Refused):
    """Two options exclude each other. If only one is typed, a configuration file's value for the other is dropped."""

    def __init__(self, one: str, other: str, message: str = "give either {one} or {other}, not both") -> None:
        self.names = (one, other.removeprefix("chosen:"))
        super().__init__(f"{one} and {other}", message.format(one=flag_for(one), other=flag_for(self.names[1])))


class Implies(Rule):
    """The condition turns a switch on, and a warning says so."""

    def __init__(self, condition: str, switch: str, message: str) -> None:
        super().__init__(f"{condition} and not {switch}", message)
        self.switch = switch


class NoEffect(Rule):
    """The flag is accepted and does nothing, so a user who has given it gets a warning."""

    def __init__(self, flag: str, condition: str, reason: str) -> None:
        super().__init__(condition, f"{flag} has no effect: {reason}")
        self.flag = flag


def flag_for(name: str) -> str:
    return f"--{name.replace('_', '-')}"


_TUNE_CHOOSES = (
    *("alpha", "forgetting", "decay", "l2", "positive", "adaptive", "solver"),
    *("tol", "max_sweeps", "time_budget", "step", "half_life", "refit"),
)
_TUNE_LACKS = ("unpenalized", "sensor_intercepts", "regret")
_OWN_CHOICE = "--tune makes its own choice of the model; leave out {other} or --tune"
_CANNOT_FOLLOW = "--tune cannot follow {other}; leave out {other} or --tune"
_NEEDS_EVERY = "needs --every, the length of an instant, such as --every 10min"
_NEEDS_MEANS = "needs --every and --average, which join the readings of an interval, as in --every 10min --average"
_NEEDS_TIME = "needs --time, to name the column with the stamps"
_ONE_ROW = "--horizon needs one row for each sensor an instant"
_NEEDS_SUMS = 'needs pooled sums, which solver "{solver}" does not have'
_ROWS_ARE_SENT = "needs all rows in one place, so sensors send theirs, as with --fusion"

# A rule is one line, with its message on the next if that is long.
# fmt: off
RULES: tuple[Rule, ...] = (
    # Tuning.
    *(Rivals("tune", f"chosen:{name}", _OWN_CHOICE) for name in _TUNE_CHOOSES),
    *(Rivals("tune", f"chosen:{name}", _CANNOT_FOLLOW) for name in _TUNE_LACKS),
    Refused("typed:robust and robust and not tune", "--robust needs --tune"),
    Refused("typed:robust and not robust and not tune", "--no-robust needs --tune"),
    Refused("typed:memories and not tune", "--memories needs --tune"),
    NoEffect("--no-robust", "not tune", "only --tune sets outliers aside"),
    NoEffect("--memories", "not tune", "only --tune chooses among memories"),
    NoEffect("--standardize", "tune", "--tune already scales each column's penalty by its spread"),
    NoEffect("--no-polish", "tune", "--tune has no gap to polish"),
    NoEffect("--no-share-curvature", "tune", "--tune shares no curvature"),

    # The penalty and the solver. The estimators meet these rules too.
    Refused("step and not takes_step",
            'solver "{solver}" finds its own step; leave step unset, or use "ist", "douglas-rachford", "newton" or '
            '"dista"'),
    Refused("neighbours_only and self_tuned",
            'solver "{solver}" has no pooled residual to tune {alpha!r} by; give alpha a number, or use solver '
            '"parallel"'),
    Refused("neighbours_only and adaptive",
            'solver "{solver}" has no pooled matrix for adaptive; use solver "parallel"'),
    Refused("neighbours_only and penalty_factor",
            'solver "{solver}" penalises all columns alike; use solver "parallel"'),
    Refused("self_tuned and adaptive", "adaptive needs a numeric alpha, not {alpha!r}; give alpha a number"),
    Refused("self_tuned and decay",
            "decay needs a numeric alpha: {alpha!r} already shrinks as rows arrive; give alpha a number or leave "
            "decay at 0"),
    Refused("complex_rows and positive", "positive needs real data, and these are complex; turn positive off"),
    Refused("complex_rows and not takes_complex",
            'solver "{solver}" needs real data, and these are complex; use "parallel" or "coordinate"'),
    Refused("spread_rows and needs_pooled_moments",
            'solver "{solver}" needs all rows in one place; across ranks use "parallel" or "dista", or send the rows '
            "to a fusion centre with distsparse run --fusion"),
    Refused("spread_rows and adaptive and not share_curvature",
            "adaptive sums the Gram matrix over the sensors, which share_curvature=False forbids; turn one of them "
            "back, or use --fusion"),

    # The model of a run.
    Refused("neighbours_only and keep_lost", f"--keep-lost {_NEEDS_SUMS}"),
    Refused("neighbours_only and refit", f"--refit {_NEEDS_SUMS}"),
    Refused("neighbours_only and sensor_intercepts", f"--sensor-intercepts {_NEEDS_SUMS}"),
    Refused("neighbours_only and unpenalized", f"--unpenalized {_NEEDS_SUMS}"),
    Refused("sensor_intercepts and not fit_intercept", "give either --sensor-intercepts or --no-intercept, not both"),
    Rivals("features", "ignore"),
    Rivals("refit", "stepwise"),
    NoEffect("--tol", "neighbours_only", 'solver "{solver}" has no gap to stop by; --max-sweeps sets its sweeps'),
    NoEffect("--no-polish", "neighbours_only", 'solver "{solver}" has no gap to polish'),
    NoEffect("--no-share-curvature", "neighbours_only", 'solver "{solver}" shares no curvature'),
    # The flag still scales a ridge term, and the steps of a solver that takes one.
    NoEffect("--standardize", "self_tuned and not l2 and not takes_step",
             "--alpha {alpha} already scales each column's penalty by its spread"),

    # Time.
    Refused("half_life and not every", f"--half-life {_NEEDS_EVERY}"),
    Refused("average and not every", f"--average {_NEEDS_EVERY}"),
    Refused("pivot and not average", f"--pivot {_NEEDS_MEANS}"),
    Refused("carry and not average", f"--carry {_NEEDS_MEANS}"),
    Rivals("half_life", "forgetting"),
    Rivals("every", "rows_per_instant"),
    Refused("time_format and not time", f"--time-format {_NEEDS_TIME}"),
    Refused("timezone and not time and not calendar and not cycles", f"--timezone {_NEEDS_TIME}"),
    Refused("repeated_hour and not time", f"--repeated-hour {_NEEDS_TIME}"),
    NoEffect("--forgetting", "half_life", "--half-life sets how fast rows are forgotten"),
    NoEffect("--rows-per-instant", "every", "under --every an instant has all rows of its interval"),
    NoEffect("--repeated-hour", "not timezone", "without --timezone, stamps are in UTC, where no hour repeats"),

    # Forecasts.
    Refused("horizon and rows_per_instant", f"{_ONE_ROW}; leave out --rows-per-instant"),
    Refused("horizon and every and not average", f"{_ONE_ROW}, and an interval may have several; add --average"),
    Refused("cycles and not time and not every", f"--cycles {_NEEDS_TIME}"),

    # The network.
    Implies("tune", "fusion", f"--tune {_ROWS_ARE_SENT}"),
    Implies("needs_pooled_moments", "fusion", f'solver "{{solver}}" {_ROWS_ARE_SENT}'),
    Refused("radius and named_topology", "--radius needs --topology FILE, with a position for each sensor"),
    Refused("fusion and neighbours_only",
            'solver "{solver}" runs on the sensors; leave out --fusion, or use --solver ist'),
    Refused("tune and topology", "under --tune, sensors talk only to the fusion centre; leave out --topology"),
    Refused("fusion and topology and not neighbours_only",
            'with solver "{solver}" at the fusion centre, sensors talk only to it; leave out --topology, or use '
            "--solver parallel or dista without --fusion"),
    Refused("keys and insecure", "give either --keys or --insecure, not both"),
    NoEffect("--no-blocks", "fusion", "the fusion centre solves one instant at a time anyway"),
    NoEffect("--no-blocks", "neighbours_only", 'solver "{solver}" solves one instant at a time anyway'),
    NoEffect("--no-blocks", "needs_lockstep", "--max-sweeps 1, --tol 0 and --time-budget each rule out blocks anyway"),
    NoEffect("--no-relay", "fusion", "sensors talk only to the fusion centre, so there is no link to relay"),
    NoEffect("--no-relay", "over_mpi", "MPI ranks never talk through the coordinator"),
    NoEffect("--open", "starts_sensors and not resume", "run admits further sources only together with --resume"),
    NoEffect("--threads", "one_host and not fusion", "sensors that share a host use one thread each"),

    # Faults and results.
    Rivals("resume", "overwrite"),
    Refused("keep_lost and not checkpoint",
            "--keep-lost copies a sensor's moments at its checkpoints; leave out --no-checkpoint"),
    NoEffect("--keep-lost", "fusion", "the fusion centre always keeps the rows that have reached it"),
    NoEffect("--abort-after", "not over_mpi", "over ZeroMQ the run goes on without a sensor after --timeout"),
    NoEffect("--checkpoint-every", "not checkpoint", "--no-checkpoint turns checkpoints off"),
    NoEffect("--overwrite", "prints_result", "without --out no file is written"),

    # Live sources.
    NoEffect("--wait", "only_files", "an instant waits only for a live source, and there is none"),
    NoEffect("--journal-limit", "only_files", "only a live source has a journal, and there is none"),
    NoEffect("--mqtt-ca", "not uses_tls", "this command connects to no mqtts:// address"),
)
# fmt: on


def refuse_conflicts(facts: Facts, **values: object) -> None:
    """Raise InputError for the first refusal that holds. ``values`` fill the fields of its message."""
    for rule in RULES:
        if isinstance(rule, Refused) and rule.holds(facts):
            raise InputError(rule.message.format(**values))


def implied_switches(facts: Facts, **values: object) -> dict[str, str]:
    """Return the switches that must be turned on, each with the warning that says why."""
    found: dict[str, str] = {}
    for rule in RULES:
        if isinstance(rule, Implies) and rule.holds(facts):
            found.setdefault(rule.switch, rule.message.format(**values))
    return found


def idle_flags(facts: Facts, given: Collection[str], **values: object) -> dict[str, str]:
    """Return those of the ``given`` flags that have no effect, each with the warning that says why."""
    found: dict[str, str] = {}
    for rule in RULES:
        if isinstance(rule, NoEffect) and rule.flag in given and rule.holds(facts):
            found.setdefault(rule.flag, rule.message.format(**values))
    return found


def rivals() -> Iterator[tuple[str, str]]:
    """Yield the names of each two options that exclude each other, in both orders."""
    for rule in RULES:
        if isinstance(rule, Rivals):
            yield from (rule.names, rule.names[::-1])
