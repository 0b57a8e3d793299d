"""Rebuilds torchdmh/examples/bodyfat.csv. Needs: pip install faraway pandas

Usage: python scripts/make_bodyfat.py > torchdmh/examples/bodyfat.csv
"""

import sys

import faraway.datasets.fat
import numpy as np

CREDIT = """\
# Body fat (percent, by Siri's equation) and 13 measurements of 251 men.
# Johnson (1996), Journal of Statistics Education 4(1), by way of Julian Faraway's MIT-licensed
# Python package `faraway`. Prepared as in Kallioinen et al. (2024) by scripts/make_bodyfat.py:
# row 39 dropped, row 42's height corrected to 69.5 inches, weight and height made metric.
"""
COLUMNS = (
    "siri age weight_kg height_cm neck chest abdomen hip thigh knee ankle biceps forearm wrist"
)

data = faraway.datasets.fat.load().reset_index(drop=True)
data.loc[41, "height"] = 69.5
data = data.drop(index=38).rename(columns={"abdom": "abdomen"})
data["weight_kg"] = data["weight"] / 2.2
data["height_cm"] = np.floor(2.54 * data["height"] + 0.5)
sys.stdout.write(CREDIT)
data[COLUMNS.split()].to_csv(sys.stdout, index=False, float_format="%.8g")
