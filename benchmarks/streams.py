"""The streams on which tuning is judged. Each is rows, targets and, where it is known, the truth."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.io import wavfile
from scipy.signal import lfilter, resample_poly

SNR = 100  # 20 dB
SERIES = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM"]


def _signal(random, size, nonzeros):
    truth = np.zeros(size)
    truth[random.choice(size, nonzeros, replace=False)] = random.uniform(0.5, 1.5, nonzeros) * random.choice(
        [-1, 1], nonzeros
    )
    return truth


def _noisy(random, clean, snr=SNR):
    return clean + random.normal(0, clean.std() / np.sqrt(snr), len(clean))


def static(seed, nonzeros, correlation):
    random = np.random.default_rng(seed)
    X = random.normal(size=(1000, 500))
    X[:, 0] /= np.sqrt(1 - correlation**2)
    X = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], X, axis=1)
    truth = _signal(random, 500, nonzeros)
    return np.ascontiguousarray(X), _noisy(random, X @ truth), truth


def changing(seed, kind):
    """The truth has a row for each row."""
    random, rows = np.random.default_rng(seed), 3000
    X, truth = random.normal(size=(rows, 100)), np.tile(_signal(random, 100, 5), (rows, 1))
    if kind == "swing":
        phases = np.arange(rows)[:, None] / random.uniform(1000, 3000, 100) + random.random(100)
        truth += 0.5 * np.sin(2 * np.pi * phases) * (truth != 0)
    if kind == "jumps":
        truth = np.repeat([_signal(random, 100, 5) for _ in range(3)], 1000, axis=0)
    y = _noisy(random, (X * truth).sum(axis=1))
    if kind == "outliers":
        y += 10 * y.std() * random.choice([-1, 1], rows) * (random.random(rows) < 0.01)
    return X, y, truth


def measured():
    """By name, from the folder in DISTSPARSE_DATA. Each has 4,000 rows at most."""
    folder = Path(os.environ["DISTSPARSE_DATA"])
    streams = {"stations": _stations(folder, 0, "PM2.5"), "gas sensors": _gas(folder, "CO(GT)")}
    streams |= {"dryer": _dryer(folder), "echo": _echo(folder, "d2"), "echo, long path": _echo(folder, "d5")}
    streams |= {"stations, SO2": _stations(folder, 7, "SO2"), "stations, wind": _stations(folder, 10, "WSPM")}
    return streams | {"gas sensors, NO2": _gas(folder, "NO2(GT)")}


def to_forecast():
    """Return, by name, each sensor's table of evenly spaced rows and the target's column.

    The rules for horizons were chosen on parts of the first stream and on other series. The rest check them.
    """
    folder = Path(os.environ["DISTSPARSE_DATA"])
    stations = [pd.read_csv(path)[SERIES] for path in sorted(folder.glob("beijing/*.csv"))]
    last_year = [table[-8760:] for table in stations]
    return {
        "twelve stations' PM2.5, four years": (stations, "PM2.5"),
        "their NO2, the last year": (last_year, "NO2"),
        "one's SO2": (last_year[7:8], "SO2"),
        "another's wind speed": (last_year[10:11], "WSPM"),
        "NO2 from gas sensors": ([_gas_table(folder, "NO2(GT)")], "NO2(GT)"),
        "a citizen station's humidity": ([_climate(folder, 3939)], "humidity"),
        "a hair dryer": ([pd.DataFrame(np.loadtxt(folder / "dryer/dryer.dat"))], 1),
    }


def shifted(tables, target, horizon):
    """Return X, y and each row's instant. X has three lags of every column from the horizon on, the target's first."""
    columns = [target, *tables[0].columns.drop(target)]
    parts = (pd.concat([_lagged(one[columns], range(horizon, horizon + 3)), one[target]], axis=1) for one in tables)
    rows = pd.concat(parts).dropna().sort_index(kind="stable")
    values = rows.to_numpy(float)
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy(), rows.index.to_numpy()


def damped(seed):
    """Return ten lags of the input and the output of a system with five lightly damped modes, and the output."""
    random = np.random.default_rng(seed)
    poles = 0.99 * np.exp(1j * random.uniform(0.1, 2.2, 5))
    denominator, inputs = np.poly([*poles, *poles.conj()]).real, random.normal(size=1500)
    outputs = lfilter([0, *random.normal(size=10)], denominator, inputs)
    outputs += lfilter([1], denominator, 0.003 * random.normal(size=1500))
    table = pd.DataFrame({"input": inputs, "output": outputs})[490:]
    return _complete([_lagged(table, range(1, 11))], table["output"])


def _lagged(table, lags):
    return pd.concat([table.shift(lag) for lag in lags], axis=1)


def _complete(parts, target):
    values = pd.concat([*parts, target], axis=1).dropna().to_numpy(float)[:4000]
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


def _stations(folder, number, target):
    tables = [pd.read_csv(path, nrows=4200)[SERIES].ffill() for path in sorted(folder.glob("beijing/*.csv"))]
    own = tables.pop(number)
    return _complete([_lagged(own, (1, 2, 3)), *(_lagged(table[target], (1, 2)) for table in tables)], own[target])


def _gas_table(folder, target):
    table = pd.read_csv(folder / "air_quality/AirQualityUCI.csv", sep=";", decimal=",").select_dtypes("number")
    return table.mask(table == -200)[[*table.filter(like="PT"), "T", "RH", "AH", target]]


def _gas(folder, target):
    table = _gas_table(folder, target)
    return _complete([_lagged(table.drop(columns=target), (0, 1, 2))], table[target])


def _climate(folder, station):
    """Return a citizen station's temperature and humidity, as means over five minutes."""
    table = pd.concat(pd.read_csv(path, sep=";") for path in sorted(folder.glob(f"aberdeen/{station}/*dht22*")))
    means = table.set_index(pd.to_datetime(table["timestamp"]))[["temperature", "humidity"]].resample("5min").mean()
    return means.reset_index(drop=True)


def _dryer(folder):
    table = pd.DataFrame(np.loadtxt(folder / "dryer/dryer.dat"))
    return _complete([_lagged(table, range(1, 21))], table[1])


def _echo(folder, name):
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):  # it warns of metadata
        rate, samples = wavfile.read(folder / "echo/xmas.wav")
    mono = samples.reshape(len(samples), -1).mean(axis=1)
    speech = resample_poly(mono - mono.mean(), 8000, rate)
    speech = speech[np.argmax(np.abs(speech) > 0.1 * np.abs(speech).max()) :] / speech.std()
    path, taps = np.loadtxt(folder / f"echo/{name}.txt"), np.zeros(128)
    start = (128 - len(path)) // 2
    taps[start : start + len(path)] = path / np.abs(path).max()
    X = np.ascontiguousarray(sliding_window_view(speech, 128)[:4000, ::-1])
    return X, _noisy(np.random.default_rng(0), X @ taps, snr=1000)
