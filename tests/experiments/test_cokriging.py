"""The station study on a small generated table."""

import numpy as np
import pandas as pd
import pytest

from experiments import cokriging


def test_monthly_means_are_covered_and_bad_files_named(tmp_path, capsys):
    rng = np.random.default_rng(0)
    station, day = np.indices((12, 12)).reshape(2, -1)
    lon, lat, effect = rng.normal(size=(3, 12))[:, station]
    heat = 3 * np.sin(day + lon / 4) + effect + 0.2 * rng.normal(size=len(day))
    table = pd.DataFrame({"id": station, "lon": lon, "lat": lat, "day": day, "Tmax": heat})
    table.loc[5, "Tmax"] = np.nan
    table.to_csv(tmp_path / "noaa_daily_1990_1993.csv.gz", index=False)
    cokriging.main(["months", "--data-dir", str(tmp_path)])
    *_, lasting = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert lasting[0] == "| weather + place"
    assert float(lasting[2]) < 3 * effect.std()
    assert float(lasting[5]) >= 0.75

    for study, message in [("dew", "must have the columns"), ("jura", "jura.csv.gz is missing")]:
        with pytest.raises(SystemExit):
            cokriging.main([study, "--data-dir", str(tmp_path)])
        assert message in capsys.readouterr().err
