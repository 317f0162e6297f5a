"""The flags that several commands share."""

import click

from distsparse.base.logs import LEVELS
from distsparse.cli.config_file import load_config
from distsparse.cli.options import COUNT, FOLDER, POSITIVE, SECONDS, Amount, Command, flag, section, switch
from distsparse.settings import SOLVERS, Settings

_DEFAULT = Settings()

_gap_flags = section(
    "Gaps and damage",
    ("--missing [COL=]VALUE", "A code for a missing cell. May be repeated.", {"multiple": True}),
    (
        "--range ranges COL=LOW:HIGH",
        "Other values count as missing. A bound may be left out. May be repeated.",
        {"multiple": True},
    ),
    switch("skip-damaged", "Skip and count lines that cannot be read."),
)
_style_flags = section(
    "How files are written (found from each file unless given)",
    ("--delimiter MARK", "Such as ; or tab or space.", {}),
    ("--decimal MARK", "A point or a comma.", {}),
    ("--encoding NAME", "A code page such as cp1250.", {}),
    ("--header LINE", "The header's line number, or 0 for none.", {"type": int}),
)
key_flags = section(
    "Security (one of these is needed beyond loopback)",
    ("--keys DIR", "CURVE keys from distsparse keygen.", {"type": FOLDER}),
    ("--insecure", "Go without encryption and admit anyone.", {"is_flag": True}),
)
timeout_flags = section(
    "Faults",
    (
        "--timeout SECONDS",
        "Go on without a sensor silent this long; under MPI, only name it.",
        {"type": Amount(0.1, 1e5), "default": 10.0},
    ),
    ("--start-timeout SECONDS", "The wait for others to start.", {"type": SECONDS, "default": 300.0}),
)
live_flags = section(
    "Live sources",
    (
        "--journal-limit MB",
        "A sensor's disk space for new rows.  [default: 1000]",
        {"type": Amount(0.01, 1e9)},
    ),
    ("--mqtt-ca FILE", "The certificate of a private authority, for mqtts.", {}),
)
reconnect_flag = flag(
    "--reconnect DURATION|FOREVER",
    "How long a sensor tries to reach a lost or stopped coordinator.  [default: half of --timeout; forever for MQTT]",
    heading="Faults",
)
log_flag = flag(
    "--log-level LEVEL",
    "Trace the protocol on standard error: info for its states, debug for each message.",
    type=click.Choice(LEVELS, case_sensitive=False),
)
config_flag = flag(
    "--config FILE", "A TOML file with these options. Flags win.",
    type=FOLDER, is_eager=True, expose_value=False, callback=load_config,
)  # fmt: skip
_column_flags = section(
    "Columns",
    ("--target COL", "The column to explain.  [default: the last]", {}),
    ("--features A,B", "The columns to explain it with.  [default: every other numeric one]", {}),
    ("--ignore A,B", "Or the columns to leave out.", {}),
    ("--weights COL", "Each row's weight.", {}),
    ("--sensor-column COL", "Make a sensor of each value in this column.", {}),
)
_forecast_flags = section(
    "Lags and forecasts",
    ("--lags A:B", "Use the features' values of A to B rows earlier.", {}),
    ("--target-lags P", "Add the target's last P values.", {"type": int, "default": 0}),
    ("--horizon H", "Forecast H rows ahead, or under --average a duration.", {}),
    ("--cycles A,B", "Add harmonics of these periods, such as 1d,7d.", {}),
    ("--predictions DIR|URL", "Write each row's prediction as it comes, to a folder or an mqtt:// topic.", {}),
)
stamp_flags = section(
    "Time",
    ("--time COL[,COL...]", "The stamp: one column; a date and a time; or year, month, day, hour...", {}),
    ("--time-format F", "A strptime pattern, or s, ms, us, ns or excel.  [default: found from each source]", {}),
    ("--timezone ZONE", "For stamps without an offset, such as Europe/Berlin or +01:00.  [default: UTC]", {}),
    (
        "--repeated-hour FIRST|SECOND",
        "Which is meant when clocks go back, if the rows' order does not tell.",
        {"type": click.Choice(["first", "second"], case_sensitive=False)},
    ),
    ("--every DURATION", "An instant's length, such as 10s, 15min or 7d; or a calendar day, week or month.", {}),
    switch("average", "A sensor gives each column's mean over the interval. Lags then count intervals."),
    ("--pivot NAMES,VALUES", "Make a column of each value in NAMES, @file or @topic, filled from VALUES.", {}),
    ("--carry A,B", "Columns whose last reading holds until the next.", {}),
)
_instant_flags = section(
    "Time",
    ("--half-life DURATION", "A row's weight halves in this time.", {}),
    ("--rows-per-instant N", "Each sensor's rows an instant.", {"type": COUNT, "default": 1}),
    ("--pace N", "At most N instants a second, to replay files.", {"type": POSITIVE}),
)
_wait_flags = section(
    "Live sources", ("--wait SECONDS", "How long an instant waits for rows.", {"type": SECONDS, "default": 1.0})
)
_model_flags = section(
    "Model",
    switch("tune", "Choose the penalty and memory, and set outliers aside. Implies --fusion."),
    ("--memories A,B", "Under --tune, the forgetting factors to choose from.  [default: 1,0.995,0.97,0.9]", {}),
    switch("robust", "Under --tune, set outliers aside. On by default.", True),
    (
        "--alpha VALUE",
        "The penalty: a number; auto if few columns matter; spice if more do.",
        {"default": _DEFAULT.alpha},
    ),
    ("--l2 X", "The ridge term.", {"default": _DEFAULT.l2}),
    ("--decay X", "Divide alpha by instant^X.", {"default": _DEFAULT.decay}),
    ("--forgetting X", "Each instant multiplies older rows' weight by this.", {"default": _DEFAULT.forgetting}),
    switch("standardize", "Penalise as if each column had unit variance."),
    switch("positive", "Keep the coefficients non-negative."),
    switch("adaptive", "Penalise a coefficient less the larger it is."),
    ("--unpenalized A,B", "Columns that are always kept.", {}),
    switch("refit", "End with least squares on the lasso's columns, less those without evidence."),
    switch("sensor-intercepts", "Give each sensor an intercept of its own."),
    (
        "--intercept/--no-intercept --fit-intercept/--no-fit-intercept fit_intercept",
        "Fit an unpenalised constant. On by default.",
        {"default": True},
    ),
)
_solver_flags = section(
    "Solver",
    ("--solver NAME", f"{', '.join(SOLVERS)}.", {"type": click.Choice(list(SOLVERS)), "default": _DEFAULT.solver}),
    ("--tol X", "The duality gap to reach.", {"default": _DEFAULT.tol}),
    ("--max-sweeps N", "The most sweeps an instant.", {"default": _DEFAULT.max_sweeps}),
    ("--time-budget SECONDS", "The most time an instant.", {"type": float}),
    ("--step X", "For ist, douglas-rachford, newton and dista; auto lets the solver choose.", {}),
    switch("share-curvature", "Sum the Gram matrix now and then, for fewer sweeps. On by default.", True),
    switch("polish", "End at a gap of 1e-10. On by default.", True),
    ("--threads N", "BLAS threads, where a process has its host to itself.", {"default": _DEFAULT.threads}),
)
_network_flags = section(
    "Network",
    ("--topology NAME|FILE", "complete, star, ring, line, grid, or a file of links.", {"default": "complete"}),
    ("--radius X", "The file has positions: link sensors this close.", {"type": POSITIVE}),
    switch("blocks", "Solve waiting instants together, for fewer messages. On by default.", True),
    switch("fusion", "Send the rows to the coordinator, which solves."),
    switch("relay", "Linked sensors that cannot connect talk through the coordinator. On by default.", True),
    switch("open", "Further sensors may join a running or resumed run."),
)
_result_flags = section(
    "Results",
    ("--out DIR", "The folder for results.", {"type": FOLDER, "default": "results"}),
    ("--overwrite", "Replace an earlier run there.", {"is_flag": True}),
    ("--truth FILE", "Known coefficients to measure the error against.", {}),
    switch("regret", "Measure dynamic regret and path length. Slow."),
    ("--report-every N", "Instants between lines of metrics.  [default: from 1 up to 100]", {"type": COUNT}),
    ("--serve [HOST:]PORT", "Show the run live, also to Prometheus.", {}),
    ("--publish URL", "Send each report's estimate to mqtt://[USER@]HOST[:PORT]/TOPIC, as retained JSON.", {}),
    switch("quiet", "Print only warnings and errors."),
)
_fault_flags = section(
    "Faults",
    ("--resume", "Go on from the checkpoints in --out, with its settings unless others are given.", {"is_flag": True}),
    ("--checkpoint-every SECONDS", "Time between checkpoints.", {"type": SECONDS, "default": 30.0}),
    switch("checkpoint", "Write checkpoints. On by default.", True),
    switch("keep-lost", "Keep a lost sensor's checkpointed rows."),
)


def text_flags(command: Command) -> Command:
    return _gap_flags(_style_flags(command))


def run_flags(command: Command) -> Command:
    """Add the flags that ``run`` and ``coordinator`` share, in the order of the help: the most used come first."""
    model = (_model_flags, _column_flags, _forecast_flags, stamp_flags, _instant_flags, _result_flags, _solver_flags)
    operation = (_network_flags, _fault_flags, timeout_flags, _wait_flags, live_flags)
    for decorate in reversed((*model, *operation, text_flags, config_flag, log_flag)):
        command = decorate(command)
    return command
