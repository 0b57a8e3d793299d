// Elementary functions without branches or calls, so that loops over them vectorise and every
// instruction set gives the same bits. They are right to a few units in the last place, and keep
// NaN, infinities and subnormal numbers.
#pragma once

#include <cmath>
#include <limits>

#include "random.h"

namespace dmh::elementary {

constexpr double kInf = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
// Adding this rounds a small number to an integer, which then stands in the low bits.
constexpr double kShift = 0x1.8p52;

// Both give NaN if either argument is.
DMH_INLINE double max(double a, double b) { return ((a > b) | (a != a)) ? a : b; }
DMH_INLINE double min(double a, double b) { return ((a < b) | (a != a)) ? a : b; }

DMH_INLINE double power_of_two(double integer) {
  return bit_cast<double>((bit_cast<uint64_t>(integer + kShift) + 1023) << 52);
}

// e^x = 2^whole (1 + rest).
struct Split {
  double whole, rest;

  DMH_INLINE explicit Split(double x) {
    x = x > 710 ? 710 : x, x = x < -746 ? -746 : x;
    whole = (x * 1.4426950408889634 + kShift) - kShift;
    const double r = (x - whole * 0x1.62e42feep-1) - whole * 0x1.a39ef35793c76p-33;
    const double r2 = r * r, r4 = r2 * r2;
    const double low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const double middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const double high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600);
    rest = r + r2 * (low + r4 * (middle + r4 * high));
  }

  // In two factors, since the result may be subnormal or overflow.
  DMH_INLINE double value() const {
    const double half = (0.5 * whole + kShift) - kShift;
    return (1 + rest) * power_of_two(half) * power_of_two(whole - half);
  }
};

DMH_INLINE double exp(double x) { return Split(x).value(); }

DMH_INLINE double expm1(double x) {
  const Split split(x);
  const double large = split.value() - 1;
  return split.whole == 0 ? split.rest : large;
}

DMH_INLINE double log(double x) {
  const bool tiny = x < 0x1p-1022;
  const double usual = log_positive(x * (tiny ? 0x1p54 : 1)) - (tiny ? 54 * 0.6931471805599453 : 0);
  const double special = x == 0 ? -kInf : x == kInf ? kInf : kNaN;
  return ((x > 0) & (x < kInf)) ? usual : special;
}

DMH_INLINE double log1p(double x) {
  const double sum = 1 + x, lost = (x - (sum - 1)) / sum;
  return log(sum) + (lost == lost ? lost : 0);
}

DMH_INLINE double sigmoid(double x) { return 1 / (1 + exp(-x)); }

// `small` is exp(-|x|), which its slope needs too.
DMH_INLINE double softplus(double x, double small) {
  const double sum = 1 + small;
  return max(x, 0) + (log_positive(sum) + (small - (sum - 1)) / sum);
}

DMH_INLINE double tanh(double x) {
  const double less_one = expm1(-2 * std::fabs(x));
  return std::copysign(less_one / (less_one + 2), x);
}

// The next three hold where this does. Elsewhere, their `slow_` twins serve.
DMH_INLINE bool is_ordinary(double x) { return (x > 1e-300) & (x < 1e300); }

DMH_INLINE double pow(double a, double b) { return exp((a == 1 ? 0 : b) * log_positive(a)); }

// Stirling's series, at 10 or more. Below that, by way of x (x + 1) ... (x + 9).
DMH_INLINE double lgamma(double x) {
  const double z = x < 10 ? x + 10 : x, w = 1 / z, w2 = w * w, t = x * (x + 9);
  const double product = x < 10 ? t * (t + 8) * (t + 14) * (t + 18) * (t + 20) : 1;
  const double tail = 1. / 1260 - w2 * (1. / 1680 - w2 * (1. / 1188 - w2 * (691. / 360360)));
  const double series = w * (1. / 12 - w2 * (1. / 360 - w2 * tail));
  const double value = ((z - 0.5) * log_positive(z) - z) + (0.9189385332046728 + series) - log_positive(product);
  return value * ((x - 1) * (x - 2) == 0 ? 0. : 1.);
}

DMH_INLINE double digamma(double x) {
  const double z = x < 10 ? x + 10 : x, w = 1 / z, w2 = w * w, t = x * (x + 9);
  const double sum = (2 * x + 9) * (1 / t + 1 / (t + 8) + 1 / (t + 14) + 1 / (t + 18) + 1 / (t + 20));
  const double tail = 1. / 252 - w2 * (1. / 240 - w2 * (1. / 132 - w2 * (691. / 32760)));
  return log_positive(z) - 0.5 * w - w2 * (1. / 12 - w2 * (1. / 120 - w2 * tail)) - (x < 10 ? sum : 0);
}

constexpr double kPi = 3.141592653589793;

// libm's own sets a global variable.
inline double slow_lgamma(double x) {
  if (x != x || x > 0) return x < 1 ? -log(x) : x * (log(x) - 1);
  return x == std::floor(x) ? kInf : log(kPi / std::fabs(std::sin(kPi * (x - std::floor(x))))) - lgamma(1 - x);
}

inline double slow_digamma(double x) {
  if (x != x || x > 0) return x < 1 ? -1 / x : log(x);
  if (x == std::floor(x)) return x == 0 ? std::copysign(kInf, -x) : kNaN;
  return digamma(1 - x) - kPi / std::tan(kPi * (x - std::floor(x)));
}

}  // namespace dmh::elementary
