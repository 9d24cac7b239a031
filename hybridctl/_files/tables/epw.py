"""EnergyPlus weather files, which are CSV with fixed columns and no row of headers."""

from __future__ import annotations

import csv
import math
from collections.abc import Collection

from hybridctl._errors import ProblemError
from hybridctl._files.tables.table import Table, folded

# Each field's name in EnergyPlus and in pvlib, and the value from which on it means "missing".
_FIELDS = (
    *((name, name, math.inf) for name in ("Year", "Month", "Day", "Hour", "Minute")),
    ("Data Source and Uncertainty Flags", "data_source_unct", math.inf),
    ("Dry Bulb Temperature", "temp_air", 99.9),
    ("Dew Point Temperature", "temp_dew", 99.9),
    ("Relative Humidity", "relative_humidity", 999),
    ("Atmospheric Station Pressure", "atmospheric_pressure", 999_999),
    ("Extraterrestrial Horizontal Radiation", "etr", 9999),
    ("Extraterrestrial Direct Normal Radiation", "etrn", 9999),
    ("Horizontal Infrared Radiation Intensity", "ghi_infrared", 9999),
    ("Global Horizontal Radiation", "ghi", 9999),
    ("Direct Normal Radiation", "dni", 9999),
    ("Diffuse Horizontal Radiation", "dhi", 9999),
    ("Global Horizontal Illuminance", "global_hor_illum", 999_900),
    ("Direct Normal Illuminance", "direct_normal_illum", 999_900),
    ("Diffuse Horizontal Illuminance", "diffuse_horizontal_illum", 999_900),
    ("Zenith Luminance", "zenith_luminance", 9999),
    ("Wind Direction", "wind_direction", 999),
    ("Wind Speed", "wind_speed", 999),
    ("Total Sky Cover", "total_sky_cover", 99),
    ("Opaque Sky Cover", "opaque_sky_cover", 99),
    ("Visibility", "visibility", 9999),
    ("Ceiling Height", "ceiling_height", 99_999),
    ("Present Weather Observation", "present_weather_observation", math.inf),
    ("Present Weather Codes", "present_weather_codes", math.inf),
    ("Precipitable Water", "precipitable_water", 999),
    ("Aerosol Optical Depth", "aerosol_optical_depth", 0.999),
    ("Snow Depth", "snow_depth", 999),
    ("Days Since Last Snowfall", "days_since_last_snowfall", 99),
    ("Albedo", "albedo", 999),
    ("Liquid Precipitation Depth", "liquid_precipitation_depth", 999),
    ("Liquid Precipitation Quantity", "liquid_precipitation_quantity", 99),
)


def read_epw(data: bytes, wanted: Collection[str]) -> Table:
    """Return the table of a weather file, with the `wanted` columns' missing values as text."""
    lines = data.removeprefix(b"\xef\xbb\xbf").splitlines()
    rows = list(csv.reader((line.decode("latin-1") for line in lines), quoting=csv.QUOTE_NONE))
    heads = (k for k, row in enumerate(rows, 1) if row and folded(row[0]) == "data periods")
    if not (top := next(heads, 0)):
        raise ProblemError("It is no EnergyPlus weather file: it lacks the line DATA PERIODS.")
    names, fields = set(map(folded, wanted)), _FIELDS[: max(map(len, rows[top:]), default=None)]
    header = [
        short if short in names and folded(name) not in names else name for name, short, _ in fields
    ]
    for j, (_, _, missing) in enumerate(fields):
        for row in rows[top:] if folded(header[j]) in names else ():
            if j < len(row) and _reaches(row[j], missing):
                row[j] += " (missing)"
    return Table(lambda: iter(rows), header, top, ",", (len(names), len(header)), "epw")


def _reaches(cell: str, limit: float) -> bool:
    try:
        return float(cell) >= limit
    except ValueError:
        return False
