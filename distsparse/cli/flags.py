"""The flags that several commands share."""

import click

from distsparse.base.logs import LEVELS
from distsparse.cli.config_file import load_config
from distsparse.cli.options import COUNT, FOLDER, POSITIVE, SECONDS, Amount, Command, flag, section, switch
from distsparse.settings import SOLVERS, Settings

_DEFAULT = Settings()

text_flags = section(
    "How files are written (found from each file unless given)",
    (
        "--missing [COL=]VALUE",
        "A code for a missing cell, in all columns or in one. May be repeated.",
        {"multiple": True},
    ),
    (
        "--range ranges COL=LOW:HIGH",
        "A cell outside is missing. Either bound may be left out. May be repeated.",
        {"multiple": True},
    ),
    ("--delimiter MARK", "Such as ; or tab or space.", {}),
    ("--decimal MARK", "A point or a comma.", {}),
    ("--encoding NAME", "A code page such as cp1250.", {}),
    ("--header LINE", "The header's line number, or 0 for none.", {"type": int}),
    switch("skip-damaged", "Skip and count the lines that cannot be read, as a power cut leaves them."),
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
        "Go on without a silent sensor within this; under MPI, only name it.",
        {"type": Amount(0.1, 1e5), "default": 10.0},
    ),
    ("--start-timeout SECONDS", "How long to wait for the others to start.", {"type": SECONDS, "default": 300.0}),
)
live_flags = section(
    "Live sources",
    (
        "--journal-limit MB",
        "The most that a sensor keeps on disk of rows not yet checkpointed.  [default: 1000]",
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
    "--config FILE", "A TOML file with these options by these names. Flags win.",
    type=FOLDER, is_eager=True, expose_value=False, callback=load_config,
)  # fmt: skip
_column_flags = section(
    "Columns",
    ("--target COL", "The column to explain.  [default: the last]", {}),
    ("--features A,B", "The columns to explain it with.  [default: every other numeric one]", {}),
    ("--ignore A,B", "Or the columns to leave out.", {}),
    ("--weights COL", "Each row's weight.", {}),
    ("--sensor-column COL", "The sources hold several sensors, one for each value of this column.", {}),
    ("--lags A:B", "Replace each feature by its values A to B rows earlier.", {}),
    ("--target-lags P", "Add the target's last P values.", {"type": int, "default": 0}),
    (
        "--horizon H",
        "Forecast H rows ahead: shift all lags, and predict each row by the estimate of H instants earlier. "
        "Under --average it may be a duration.",
        {},
    ),
    ("--cycles A,B", "Add three harmonics of each period, such as 1d,7d, by the clocks of --timezone.", {}),
    ("--rows-per-instant N", "Rows that each sensor takes an instant.", {"type": COUNT, "default": 1}),
    ("--wait SECONDS", "How long an instant waits for a live source.", {"type": SECONDS, "default": 1.0}),
    ("--pace N", "At most N instants a second, to replay files.", {"type": POSITIVE}),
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
    (
        "--every DURATION",
        "An instant is an interval this long, such as 500ms, 10s, 15min, 6h or 7d; "
        "or a day, week or month of the calendar in --timezone.",
        {},
    ),
    switch("average", "A sensor gives each column's mean over the interval. Lags then count intervals."),
    (
        "--pivot NAMES,VALUES",
        "Under --average, each value of the column NAMES, or of @file or @topic, becomes a column filled from VALUES.",
        {},
    ),
    ("--carry A,B", "Under --average, these columns keep their last reading until the next.", {}),
)
_ageing_flags = section("Time", ("--half-life DURATION", "A row's weight halves in this time.", {}))
_model_flags = section(
    "Model",
    switch("tune", "Choose the penalty and the memory, set outliers aside, and give intervals. Implies --fusion."),
    ("--memories A,B", "Under --tune, the forgetting factors to choose from.  [default: 1,0.995,0.97,0.9]", {}),
    switch("robust", "Under --tune, set outliers aside. On by default.", True),
    (
        "--alpha VALUE",
        "The penalty: a number as in scikit-learn; auto for a few strong columns; spice for more.",
        {"default": _DEFAULT.alpha},
    ),
    ("--l2 X", "The ridge term.", {"default": _DEFAULT.l2}),
    ("--decay X", "Divide a numeric alpha by instant^X.", {"default": _DEFAULT.decay}),
    ("--forgetting X", "Each instant multiplies older rows' weight by this.", {"default": _DEFAULT.forgetting}),
    switch("standardize", "Penalise as if each column had unit variance."),
    switch("positive", "Keep the coefficients non-negative."),
    switch("adaptive", "With a numeric alpha, penalise a coefficient less the larger it is."),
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
    ("--tol X", "Sweep until the gap is this small.", {"default": _DEFAULT.tol}),
    ("--max-sweeps N", "The most sweeps an instant.", {"default": _DEFAULT.max_sweeps}),
    ("--time-budget SECONDS", "The most time an instant.", {"type": float}),
    ("--step X", "For ist, douglas-rachford, newton and dista.", {"type": float}),
    switch("share-curvature", "Sum the Gram matrix now and then, for fewer sweeps. On by default.", True),
    switch("polish", "End at a gap of 1e-10. On by default.", True),
    ("--threads N", "BLAS threads, where a process has its host to itself.", {"default": _DEFAULT.threads}),
)
_network_flags = section(
    "Network",
    ("--topology NAME|FILE", "complete, star, ring, line, grid, or a file of links.", {"default": "complete"}),
    ("--radius X", "The file has positions: link sensors this close.", {"type": POSITIVE}),
    switch("blocks", "Solve waiting instants together, for fewer messages. On by default.", True),
    switch("fusion", "Send rows to the coordinator, and get the estimate back."),
    switch("relay", "Linked sensors that cannot connect talk through the coordinator. On by default.", True),
    switch("open", "Further sensors may join a running or resumed run."),
)
_result_flags = section(
    "Results",
    ("--out DIR", "The folder for results.", {"type": FOLDER, "default": "results"}),
    ("--overwrite", "Replace an earlier run there.", {"is_flag": True}),
    ("--truth FILE", "Known coefficients to measure the error against.", {}),
    switch("regret", "Add dynamic regret and path length, at the cost of an exact solve an instant."),
    ("--report-every N", "Instants between lines of metrics.  [default: from 1 up to 100]", {"type": COUNT}),
    ("--serve [HOST:]PORT", "Show the run live, with Prometheus metrics at /metrics.", {}),
    ("--publish URL", "Send each report's estimate to mqtt://[USER@]HOST[:PORT]/TOPIC, as retained JSON.", {}),
    (
        "--predictions DIR|URL",
        "Predict each row where it is learned, also one without a target: a line in DIR/NAME.csv, "
        "or a message on mqtt://[USER@]HOST[:PORT]/TOPIC/NAME.",
        {},
    ),
    switch("quiet", "Print only warnings and errors."),
)
_fault_flags = section(
    "Faults",
    ("--resume", "Go on from the checkpoints in --out, with its settings unless others are given.", {"is_flag": True}),
    ("--checkpoint-every SECONDS", "Time between checkpoints.", {"type": SECONDS, "default": 30.0}),
    switch("checkpoint", "Write checkpoints. On by default.", True),
    switch("keep-lost", "A lost sensor's rows go on counting, up to its last checkpoint."),
)


def run_flags(command: Command) -> Command:
    sections = (_model_flags, _column_flags, stamp_flags, _ageing_flags, _result_flags, _solver_flags, _network_flags)
    for decorate in reversed((*sections, _fault_flags, timeout_flags, live_flags, text_flags, config_flag, log_flag)):
        command = decorate(command)
    return command
