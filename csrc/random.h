// Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
//
// The logarithm, sine and cosine are branch-free series rather than libm calls, so that loops over
// them vectorise and every instruction set gives the same bits.
#pragma once

#include <cmath>
#include <cstring>

#include "records.h"

namespace dmh {

struct Block {
  uint32_t a, b, c, d;
};

struct Pair {
  double first, second;
};

DMH_INLINE Block philox(uint64_t seed, uint32_t block, uint32_t chain, uint32_t step, uint32_t tag) {
  Block x{block, chain, step, tag};
  uint32_t low = uint32_t(seed), high = uint32_t(seed >> 32);
#if defined(__GNUC__) && !defined(__CUDACC__)
#pragma GCC unroll 10
#endif
  for (int round = 0; round < 10; ++round) {
    const uint64_t p = uint64_t(0xD2511F53u) * x.a, q = uint64_t(0xCD9E8D57u) * x.c;
    x = {uint32_t(q >> 32) ^ x.b ^ low, uint32_t(q), uint32_t(p >> 32) ^ x.d ^ high, uint32_t(p)};
    low += 0x9E3779B9u;
    high += 0xBB67AE85u;
  }
  return x;
}

template <class To, class From>
DMH_INLINE To bit_cast(From value) {
  To out;
  memcpy(&out, &value, sizeof out);
  return out;
}

// Exact for integers below 2^52; AVX2 has no instruction for the plain cast.
DMH_INLINE double to_double(uint64_t integer) {
  return bit_cast<double>(integer | 0x4330000000000000ull) - 0x1p52;
}

// 52 random bits, strictly between 0 and 1.
DMH_INLINE double to_uniform(uint32_t high, uint32_t low) {
  return (to_double(uint64_t(high) << 20 | low >> 12) + 0.5) * 0x1p-52;
}

// For positive normal numbers: log(2^e m) = e log 2 + 2 atanh((m - 1) / (m + 1)), with m near 1.
DMH_INLINE double log_positive(double value) {
  const uint64_t root_half = 0x3FE6A09E667F3BCDull;
  const uint64_t shifted = bit_cast<uint64_t>(value) + (0x3FF0000000000000ull - root_half);
  const double exponent = to_double(shifted >> 52) - 1023;
  const double m = bit_cast<double>((shifted & 0x000FFFFFFFFFFFFFull) + root_half);
  const double s = (m - 1) / (m + 1), t = s * s, t2 = t * t, t4 = t2 * t2;
  const double low = (1 + t * (1. / 3)) + t2 * (1. / 5 + t * (1. / 7));
  const double middle = (1. / 9 + t * (1. / 11)) + t2 * (1. / 13 + t * (1. / 15));
  const double high = 1. / 17 + t * (1. / 19);
  return exponent * 0.6931471805599453 + 2 * s * (low + t4 * (middle + t4 * high));
}

// Box-Muller. The top two bits of `angle` pick a quarter turn, the rest an offset within it.
DMH_INLINE Pair to_normals(uint32_t radius, uint32_t angle) {
  const double r = sqrt(-2 * log_positive((to_double(radius) + 0.5) * 0x1p-32));
  const double x = ((to_double(angle & 0x3FFFFFFFu) + 0.5) * 0x1p-30 - 0.5) * 1.5707963267948966;
  const double t = x * x, t2 = t * t, t4 = t2 * t2;
  const double sine = x * (((1 - t * (1. / 6)) + t2 * (1. / 120 - t * (1. / 5040))) +
                           t4 * ((1. / 362880 - t * (1. / 39916800)) +
                                 t2 * (1. / 6227020800 - t * (1. / 1307674368000))));
  const double cosine = ((1 - t * 0.5) + t2 * (1. / 24 - t * (1. / 720))) +
                        t4 * ((1. / 40320 - t * (1. / 3628800)) +
                              t2 * (1. / 479001600 - t * (1. / 87178291200)));
  const double odd = to_double(angle >> 30 & 1), even = 1 - odd;
  const double length = r * (1 - 2 * to_double(angle >> 31));
  return {length * (even * cosine - odd * sine), length * (even * sine + odd * cosine)};
}

DMH_INLINE uint32_t make_tag(Purpose purpose, int64_t age) { return purpose | uint32_t(age) << 4; }

// The first uniform of a stream on the tape.
DMH_INLINE double tape_uniform(const Tape& tape, int64_t chain, int64_t step, uint32_t tag) {
  const Block bits = philox(tape.seed, 0, tape.chain_ids[chain], tape.first_step + step, tag);
  return to_uniform(bits.a, bits.b);
}

// Writes `count` normals (four to a block) or uniforms (two to a block) to each of `lanes` rows.
// The loop over lanes is the one that vectorises; a CUDA thread has a single lane.
template <int Lanes, class T>
DMH_INLINE void fill_lanes(uint64_t seed, uint32_t block, const uint32_t* chain, const uint32_t* step,
                           const uint32_t* tag, bool normal, int lanes, int64_t count, T* const* out) {
  const int per_block = normal ? 4 : 2;
  for (int64_t done = 0; done < count; done += per_block, ++block) {
    uint32_t a[Lanes], b[Lanes], c[Lanes], d[Lanes];
    double values[4][Lanes];
    for (int i = 0; i < Lanes; ++i) {
      const Block bits = philox(seed, block, chain[i], step[i], tag[i]);
      a[i] = bits.a, b[i] = bits.b, c[i] = bits.c, d[i] = bits.d;
    }
    const int wanted = count - done < per_block ? int(count - done) : per_block;
    for (int half = 0; half * per_block < 2 * wanted; ++half) {
      const uint32_t *first = half ? c : a, *second = half ? d : b;
      if (normal) {
        for (int i = 0; i < Lanes; ++i) {
          const Pair pair = to_normals(first[i], second[i]);
          values[2 * half][i] = pair.first, values[2 * half + 1][i] = pair.second;
        }
      } else {
        for (int i = 0; i < Lanes; ++i) values[half][i] = to_uniform(first[i], second[i]);
      }
    }
    for (int i = 0; i < lanes; ++i)
      for (int j = 0; j < wanted; ++j) out[i][done + j] = T(values[j][i]);
  }
}

template <int Lanes>
DMH_INLINE void noise_rows(const Noise& noise, int64_t first, int lanes) {
  uint32_t chain[Lanes] = {}, step[Lanes] = {}, tag[Lanes] = {};
  double* out[Lanes] = {};
  for (int i = 0; i < lanes; ++i) {
    const int64_t row = first + i;
    chain[i] = noise.chain[row], step[i] = noise.step[row], tag[i] = noise.tag[row];
    out[i] = noise.out + row * noise.count;
  }
  fill_lanes<Lanes>(noise.seed, noise.first_block, chain, step, tag, noise.normal, lanes, noise.count, out);
}

}  // namespace dmh
