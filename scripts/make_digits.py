"""Rebuilds torchdmh/examples/digits.csv. Needs: pip install scikit-learn

Usage: python scripts/make_digits.py > torchdmh/examples/digits.csv
"""

from sklearn.datasets import load_digits

CREDIT = """\
# 1,797 handwritten digits of 8 by 8 pixels: the test set of Optical Recognition of Handwritten
# Digits, by E. Alpaydin and C. Kaynak (1998), UCI Machine Learning Repository, by way of
# scikit-learn. Each pixel, from 0 to 16, is one base-17 digit. Made by scripts/make_digits.py.
label,pixels"""

print(CREDIT)
for pixels, label in zip(*load_digits(return_X_y=True), strict=True):
    print(f"{label},{''.join('0123456789abcdefg'[int(pixel)] for pixel in pixels)}")
